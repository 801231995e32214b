"""Fills in the link counts that SMB listings lack, at the cost of a stat for each file. This is
done only if the mount's options ask for it."""

import contextlib
import stat
from collections.abc import Sequence

import trio

from smbfuse.vfs.backend import Backend, Entry, FsError, Path, same_id
from smbfuse.vfs.reserved_names import is_valid_name

_AT_ONCE = 64
# A count that cannot be fetched must not show as 1, which scripts take as a reason to delete.
_UNKNOWN = 2


async def counted(backend: Backend, folder: Path, entries: Sequence[Entry]) -> Sequence[Entry]:
    """Return `entries` with their link counts."""
    found = list(entries)
    lacking = [
        index
        for index, (name, attr) in enumerate(found)
        if not (attr.nlink or stat.S_ISDIR(attr.mode)) and is_valid_name(name)
    ]

    async def work() -> None:
        while lacking:
            name, attr = found[index := lacking.pop()]
            links = _UNKNOWN
            with contextlib.suppress(FsError):
                if same_id(attr, told := await backend.stat((*folder, name))):
                    links = told.nlink
            found[index] = Entry(name, attr._replace(nlink=links))
            if not backend.status().connected:
                return

    while lacking:
        await backend.await_connection(folder)
        async with trio.open_nursery() as nursery:
            for _ in range(min(_AT_ONCE, len(lacking))):
                nursery.start_soon(work)
    return found
