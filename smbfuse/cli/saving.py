"""Writes the local copies that `smbfuse sync --save` makes of files that the server refused.

The journal drops its own data once a file has been saved, so the copy may then be the only one.
Each function therefore flushes the copy and its folder to the disk before it returns the copy's
path. No existing file is overwritten: if the name is taken, a number is added to it.
"""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

from smbfuse.backends.writeback.storage.location import sync_local_folder

# A file's data comes as pairs of an offset and the bytes that belong there.
Parts = Iterable[tuple[int, bytes]]

_CHUNK = 1 << 20
# A copy that is incomplete gets a suffix, so that nobody takes it for the whole file.
_SUFFIXES = {"whole": "", "appended": ".appended", "partial": ".partial"}
_GAPS_HEADER = """\
# smbfuse gaps, version 1
# Only the server has these bytes of the file, for which the saved copy has zeros.
# Each line has the offset of a gap and its length.
"""


def make_folder(folder: str) -> str:
    if not os.path.isdir(folder):
        make_folder(os.path.dirname(folder))
        os.mkdir(folder, 0o700)
        sync_local_folder(os.path.dirname(folder))
    return folder


def _free_name(target: str) -> str:
    make_folder(os.path.dirname(target))
    names = (f"{target}.{number}" if number else target for number in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


def save_symlink(target: str, points_to: str) -> str:
    os.symlink(points_to, target := _free_name(target))
    sync_local_folder(os.path.dirname(target))
    return target


def _write(target: str, parts: Parts, size: int | None, mode: int, times: tuple[int, int]) -> str:
    target = _free_name(target)
    with open(target, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as copy:
        try:
            for offset, data in parts:
                copy.seek(offset)
                copy.write(data)
            copy.truncate(size)
            os.utime(copy.fileno(), ns=times)
            # Some file systems, such as that of a USB stick, cannot store modes.
            with contextlib.suppress(PermissionError):
                os.fchmod(copy.fileno(), mode & 0o777)
            os.fsync(copy.fileno())
        except BaseException:
            os.unlink(target)
            raise
    sync_local_folder(os.path.dirname(target))
    return target


def save_from_mount(target: str, source: str) -> str:
    """Copy the file at `source`, which the mount puts together from journal and server."""
    with open(source, "rb") as ours:

        def parts() -> Iterator[tuple[int, bytes]]:
            while data := ours.read(_CHUNK):
                yield ours.tell() - len(data), data

        found = os.fstat(ours.fileno())
        return _write(target, parts(), None, found.st_mode, (found.st_atime_ns, found.st_mtime_ns))


def save_from_journal(target: str, held: dict[str, Any], parts: Parts) -> str:
    """Save what the journal holds of a file, as described by `held`.

    If some ranges exist only on the server, the copy has zeros there, and a `.gaps` file beside it
    lists them.
    """
    times = held["atime"], held["mtime"]
    target = _write(target + _SUFFIXES[held["form"]], parts, held["size"], held["mode"], times)
    if held["form"] == "partial":
        text = _GAPS_HEADER + "".join(f"{start} {end - start}\n" for start, end in held["gaps"])
        _write(target + ".gaps", [(0, text.encode())], None, 0o600, times)
    return target
