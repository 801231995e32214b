"""`smbfuse versions`: lists the earlier versions of a file or a folder, and picks one to restore.

The daemon reads the snapshots (versions_server.py), and restore.py writes the copy.
"""

import itertools
import json
import os
from argparse import Namespace
from datetime import datetime

from smbfuse.cli import control, dates
from smbfuse.cli.control import Message
from smbfuse.cli.errors import OK, CommandError, UsageError, printable
from smbfuse.cli.info import local_time
from smbfuse.cli.status import size_text


def run(arguments: Namespace) -> int:
    if arguments.to is not None and arguments.restore is None:
        raise UsageError("--to needs --restore WHEN")
    span = None if arguments.restore is None else _span(arguments.restore)
    mounted, inside = control.locate(arguments.path)
    if mounted.program == "9pmount":
        raise UsageError(f"{arguments.path} is on a 9P mount, and only SMB tells earlier versions")
    path = control.in_mount(mounted, inside)
    try:
        answer = control.request(mounted, "versions", path=inside)
    except CommandError as error:
        raise CommandError(f"cannot list the versions of {path}: {error}") from None
    found = answer["found"]
    none = "no snapshot has it" if answer["snapshots"] else "the server keeps no snapshots"
    if not found and (span or not os.path.lexists(path)):
        gone = "" if os.path.lexists(path) else "it does not exist, and "
        raise CommandError(f"{path}: {gone}{none}")
    if span is None:
        none = "each snapshot has it as it is now" if found else none
        _list(path, _distinct(found), none, arguments.json)
        return OK
    from smbfuse.cli.restore import Restorer

    version = _pick(found, *span)
    target = _target(path, arguments.to, version, is_top=not inside)
    Restorer(mounted, answer["folder"], version["snapshot"]).restore(
        version["inside"], target, path
    )
    said = f"Restored the version of {_text(version['taken'])} as {target}"
    print(json.dumps(_row(version) | {"path": target}) if arguments.json else printable(said))
    return OK


def _span(when: str) -> tuple[float, float]:
    try:
        return dates.parse(when, datetime.now())
    except ValueError:
        raise UsageError(
            f"cannot read the date {when!r}; try yesterday, friday, '3 days ago', 2026-12-24, or "
            "'2026-12-24 14:30'"
        ) from None


def _text(seconds: int) -> str:
    return f"{local_time(seconds):%Y-%m-%d %H:%M:%S}"


def _distinct(found: list[Message]) -> list[Message]:
    """Return each version but the present one, by the first snapshot that has it."""
    first = {each["version"]: each for each in reversed(found) if each["version"]}
    return sorted(first.values(), key=lambda each: each["taken"])


def _row(version: Message) -> Message:
    return {
        "snapshot": version["snapshot"], "time": local_time(version["taken"]).isoformat(),
        "modified": local_time(version["mtime"] // 10**9).isoformat(), "size": version["size"],
        "type": version["type"],
    }  # fmt: skip


def _list(path: str, versions: list[Message], why_none: str, as_json: bool) -> None:
    if as_json:
        print(json.dumps([*map(_row, versions)], indent=2))
    elif not versions:
        print(printable(f"{path} has no earlier versions: {why_none}."))
    else:
        print(f"{'Snapshot':<21}{'Modified':<21}Size")
        for each in versions:
            size = "unknown" if each["size"] is None else size_text(each["size"])
            print(f"{_text(each['taken']):<21}{_text(each['mtime'] // 10**9):<21}{size}")


def _pick(found: list[Message], first: float, last: float) -> Message:
    """Return the version in the last snapshot up to `last`. A time that was copied from the column
    "Modified" means that row, although its snapshot was taken later."""
    until = [each for each in found if each["taken"] <= last]
    if last - first < 60 and not (until and until[-1]["taken"] >= first):
        until += [each for each in found if first <= each["mtime"] // 10**9 <= last]
    if not until:
        raise CommandError(f"no version is that old; the oldest is of {_text(found[0]['taken'])}")
    return until[-1]


def _target(path: str, to: str | None, version: Message, is_top: bool) -> str:
    """Return a free path for the copy: the file's own if it is gone, or else one with the date."""
    if to is not None and not os.path.isdir(to):
        if os.path.lexists(to):
            raise CommandError(f"{to} exists, and is never overwritten; name another with --to")
        return os.path.abspath(to)
    if to is None and is_top:
        raise UsageError("there is no place beside the top of a mount; give --to")
    folder, name = os.path.split(path)
    stem, suffix = (name, "") if version["type"] == "folder" else os.path.splitext(name)
    moment = f"{local_time(version['taken']):%Y-%m-%d %H%M%S}"
    # The date must not make the name too long.
    stem = os.fsencode(stem)[: max(1, 228 - len(os.fsencode(suffix)))].decode(errors="ignore")
    tags = itertools.chain([moment], (f"{moment} {count}" for count in itertools.count(2)))
    names = itertools.chain([name], (f"{stem} ({tag}){suffix}" for tag in tags))
    paths = (os.path.join(os.path.abspath(to or folder), each) for each in names)
    return next(each for each in paths if not os.path.lexists(each))
