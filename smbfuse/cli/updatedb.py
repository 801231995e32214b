"""Keeps updatedb, which would otherwise walk every share each night, off our mounts.

updatedb has a single configuration file, and no folder for additions. So `prune` edits the list of
file system types in that file, PRUNEFS, and notes in a record what it added. `forget` later removes
exactly that. Both `install-helpers` and the Debian package's scripts call them.
"""

import json
import os
import re
from pathlib import Path

from smbfuse.cli.atomic_write import replace
from smbfuse.mountinfo import TYPES

CONFIGURATION = Path("/etc/updatedb.conf")

_RECORD_VERSION = 1
_LIST = re.compile(r'^[ \t]*PRUNEFS[ \t]*=[ \t]*"([^"\n]*)"', re.MULTILINE)
_EMPTY_LIST = 'PRUNEFS=""\n'


def _read_record(record: Path) -> tuple[list[str], str]:
    """Return the types that we added, and the text of the PRUNEFS line if we added that too."""
    if not record.exists():
        return [], ""
    found = json.loads(record.read_text())
    if found.get("version") != _RECORD_VERSION:
        raise ValueError(f"{record} is from a later smbfuse")
    return found["types"], found["list"]


def prune(record: Path) -> bool:
    """Add our types to PRUNEFS. Returns False if they are there, or updatedb is not installed."""
    if not CONFIGURATION.exists():
        return False
    types, new_list = _read_record(record)
    text = os.fsdecode(CONFIGURATION.read_bytes())
    if (found := _LIST.search(text)) is None:
        new_list = "\n" * (text[-1:] not in ("", "\n")) + _EMPTY_LIST
        found = _LIST.search(text := text + new_list)
    assert found is not None
    if not (missing := [kind for kind in TYPES if kind not in found[1].lower().split()]):
        return False
    record.parent.mkdir(parents=True, exist_ok=True)
    added = {"version": _RECORD_VERSION, "types": sorted({*types, *missing}), "list": new_list}
    record.write_text(json.dumps(added))
    at = found.end(1)
    text = text[:at] + "".join(f" {kind}" for kind in missing) + text[at:]
    replace(str(CONFIGURATION), os.fsencode(text))
    return True


def forget(record: Path) -> None:
    types, new_list = _read_record(record)
    text = os.fsdecode(CONFIGURATION.read_bytes()) if CONFIGURATION.exists() else ""
    if types and (found := _LIST.search(text)):
        ours = "|".join(map(re.escape, types))
        others = re.sub(rf"(?:^|[ \t])(?:{ours})(?!\S)", "", found[1])
        text = text[: found.start(1)] + others + text[found.end(1) :]
        replace(str(CONFIGURATION), os.fsencode(text.removesuffix(new_list)))
    record.unlink(missing_ok=True)
