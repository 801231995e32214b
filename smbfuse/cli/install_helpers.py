"""`smbfuse install-helpers`: puts the commands where mount(8), man and bash look for them.

An installation by pip cannot put files in /sbin, so fstab lines would not work. This command adds
the links and files that the Debian package would have brought. It records each one, never
overwrites a file that it did not make, and on `--undo` removes only those that are unchanged.
"""

import contextlib
import hashlib
import json
import os
import sys
from argparse import Namespace
from pathlib import Path

from smbfuse.cli import manual, updatedb
from smbfuse.cli.errors import OK, UsageError, complain
from smbfuse.cli.option_table import NINEP, SMB, SMBFS

# These are the names under which mount(8) and umount(8) look for a helper, and the command to which
# each links. A type `fuse.NAME` needs no mount helper, since mount.fuse3 then runs the command
# NAME. `fuse.smbfs` has one because there is no command `smbfs`.
HELPERS = {
    f"mount.{SMBFS}": SMB,
    f"mount.fuse.{SMBFS}": SMB,
    f"mount.{SMB}": SMB,
    f"mount.{NINEP}": NINEP,
    **{f"umount.fuse.{kind}": SMB for kind in (SMBFS, SMB, NINEP)},
}

# This file maps each path that was installed, in order, to its `_state` at that time.
_RECORD = Path("/usr/local/share/smbfuse-helpers.json")
_UPDATEDB_RECORD = Path("/usr/local/share/smbfuse-updatedb.json")
_PACKAGED = Path("/usr/lib/smbfuse")
_FOLDER = "folder"


def run(arguments: Namespace) -> int:
    command = Path(sys.argv[0]).resolve()
    if Path(__file__).is_relative_to(_PACKAGED) and not arguments.undo:
        print("The package has installed all of them.")
        return OK
    if os.geteuid() != 0:
        flag = " --undo" if arguments.undo else ""
        raise UsageError(f"this needs root; run: sudo {command} install-helpers{flag}")
    os.umask(0o022)
    try:
        record: dict[str, str] = json.loads(_RECORD.read_text()) if _RECORD.exists() else {}
        if arguments.undo:
            updatedb.forget(_UPDATEDB_RECORD)
            _undo(record)
        else:
            _install(_wanted(command.parent), record)
            if updatedb.prune(_UPDATEDB_RECORD):
                print("added our types to PRUNEFS in", updatedb.CONFIGURATION)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot change the helpers: {error}") from None
    return OK


def _wanted(commands: Path) -> dict[Path, Path | str]:
    """Return each path to install, with a `Path` if it is a link, or the text if it is a file."""
    wanted: dict[Path, Path | str] = {
        Path("/sbin", name): commands / program for name, program in HELPERS.items()
    }
    for program in (SMB, NINEP):
        if (on_path := Path("/usr/local/bin", program)).resolve() != commands / program:
            wanted[on_path] = commands / program
        wanted[Path(f"/usr/local/share/man/man1/{program}.1")] = manual.man_page(program)
        completions = Path("/usr/local/share/bash-completion/completions")
        wanted[completions / program] = manual.completion(program)
    wanted[Path("/usr/local/share/man/man8/mount.smbfs.8")] = manual.HELPER_PAGE
    return wanted


def _state(path: Path) -> str | None:
    """Return a fingerprint of what is at `path`, or None if nothing is."""
    if path.is_symlink():
        return f"link to {os.readlink(path)}"
    if path.is_dir():
        return _FOLDER
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.exists() else None


def _install(wanted: dict[Path, Path | str], record: dict[str, str]) -> None:
    for path in wanted:
        if _state(path) not in (None, record.get(str(path))):
            raise UsageError(f"{path} exists and is not from install-helpers; move it away first")
    _RECORD.parent.mkdir(parents=True, exist_ok=True)
    try:
        for path, content in wanted.items():
            for folder in reversed([each for each in path.parents if not each.exists()]):
                folder.mkdir()
                record[str(folder)] = _FOLDER
            path.unlink(missing_ok=True)
            if isinstance(content, Path):
                path.symlink_to(content)
            else:
                path.write_text(content)
            record[str(path)] = _state(path) or ""
            print("installed", path)
    finally:
        _RECORD.write_text(json.dumps(record, indent=1))
    owners = {each.stat().st_uid for each in wanted.values() if isinstance(each, Path)}
    if owners - {0}:
        complain(SMB, "warning: fstab lines will run, as root, code that another user can change")


def _undo(record: dict[str, str]) -> None:
    for name, state in reversed(record.items()):
        path = Path(name)
        if state == _FOLDER:
            # The folder stays if something else has been put into it since.
            with contextlib.suppress(OSError):
                path.rmdir()
        elif _state(path) == state:
            path.unlink()
            print("removed", path)
        elif _state(path) is not None:
            print("left", path, "since it has been changed")
    _RECORD.unlink(missing_ok=True)
