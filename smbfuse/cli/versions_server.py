"""The daemon's handlers for `smbfuse versions`.

The command writes a restored copy itself, as the user and wherever it is wanted. So these only find
the versions, and hand out what a snapshot holds.
"""

import base64
import contextlib
import errno
import hashlib
import os
import stat
import unicodedata

from smbfuse.backends.tasks import gather
from smbfuse.cli.control import Message
from smbfuse.cli.control_server import ControlServer
from smbfuse.vfs.backend import (
    ACL_XATTR,
    GONE,
    Access,
    Attr,
    Backend,
    Entry,
    FsError,
    HostDown,
    Path,
    Snapshot,
    path_of,
    path_text,
)
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.reserved_names import is_silly_name, is_valid_name

_CHUNK = 4 << 20
# Versions of a folder are compared through this many of its subfolders. A larger one counts as
# different in each snapshot.
_MAX_FOLDERS = 500
_SNAPSHOTS_AT_ONCE = 8
_NEEDS_FOLDER = "this server reads it only while its folder exists; restore it without --to"


async def _entries(tree: Backend, path: Path) -> list[Entry]:
    listed = await tree.list(path)
    return sorted(e for e in listed if is_valid_name(e.name) and not is_silly_name(e.name))


async def _find(tree: Backend, path: Path) -> tuple[Path, Attr] | None:
    """A deleted file's name may have been stored in another Unicode form than the user types."""
    forms = [
        tuple(os.fsencode(unicodedata.normalize(form, os.fsdecode(name))) for name in path)
        for form in ("NFC", "NFD")
    ]
    for spelled in dict.fromkeys((path, *forms)):
        try:
            return spelled, await tree.stat(spelled)
        except FsError as error:
            if error.code not in GONE:
                raise
    # Samba 4.17 lists a folder that has since been deleted, but finds no name in it.
    with contextlib.suppress(FsError):
        for name, attr in await tree.list(path[:-1]) if len(path) > 1 else ():
            if any(name == spelled[-1] for spelled in (path, *forms)):
                return (*path[:-1], name), attr
    return None


async def _summary(tree: Backend, path: Path, attr: Attr) -> tuple[object, int | None]:
    """Return a value that tells this version from others, and its size if that is known."""
    if not stat.S_ISDIR(attr.mode):
        return (attr.size, attr.mtime), attr.size

    async def listing(folder: Path) -> list[tuple[Path, Attr]]:
        try:
            return [((*folder, name), each) for name, each in await _entries(tree, path + folder)]
        except FsError as error:
            if error.code not in (errno.EACCES, errno.EREMOTE, *GONE):
                raise
        return []

    digest, size, count = hashlib.blake2b(), 0, 0
    level: list[Path] = [()]
    while level:
        if (count := count + len(level)) > _MAX_FOLDERS:
            return object(), None
        found, level = await gather(listing, level), []
        for inner, each in (entry for entries in found for entry in entries):
            is_folder = stat.S_ISDIR(each.mode)
            digest.update(repr((inner, is_folder or (each.size, each.mtime))).encode())
            level += [inner] * is_folder
            size += each.size * (not is_folder)
    return digest.digest(), size


def _described(attr: Attr) -> Message:
    kind = {stat.S_IFDIR: "folder", stat.S_IFLNK: "symlink"}.get(stat.S_IFMT(attr.mode), "file")
    is_special = kind == "file" and not stat.S_ISREG(attr.mode)
    return {"type": "special" if is_special else kind, "mtime": attr.mtime, "mode": attr.mode}


class VersionCommands:
    def __init__(self, system: FileSystem, live: Backend, server: ControlServer) -> None:
        """`live` is the back end without `snapdir`."""
        self._system, self._live = system, live
        # The snapshots that were last found for a folder, since a copy needs them for each file.
        self._last: tuple[Path, dict[bytes, Snapshot]] | None = None
        server.handlers |= {"versions": self._versions, "read_version": self._read}

    async def _snapshots(self, folder: Path) -> dict[bytes, Snapshot]:
        try:
            self._last = folder, {each.name: each for each in await self._live.snapshots(folder)}
        except HostDown:
            raise FsError(errno.EHOSTDOWN, "the server is out of reach") from None
        return self._last[1]

    async def _nearest_snapshots(self, path: Path) -> tuple[Path, dict[bytes, Snapshot]]:
        """Ask through the nearest folder at or above `path` that still exists."""
        for depth in range(len(path), 0, -1):
            with contextlib.suppress(FsError):
                if stat.S_ISDIR((await self._live.stat(path[:depth])).mode):
                    return path[:depth], await self._snapshots(path[:depth])
        return (), await self._snapshots(())

    async def _versions(self, path: str) -> Message:
        """Return what each snapshot has. Those with the same `version` hold the same, and the
        present one is 0."""
        stored = await self._system.stored_path(path_of(path))
        folder, snapshots = await self._nearest_snapshots(stored)
        numbers: dict[object, int] = {}
        denials: list[FsError] = []

        async def look(snapshot: Snapshot) -> Message | None:
            try:
                if (found := await _find(snapshot.tree, stored[len(folder) :])) is None:
                    return None
            except FsError as error:
                if error.code != errno.EACCES:
                    raise
                denials.append(error)
                return None
            summary, size = await _summary(snapshot.tree, *found)
            return _described(found[1]) | {
                "snapshot": snapshot.name.decode(), "taken": snapshot.taken, "size": size,
                "version": numbers.setdefault(summary, len(numbers) + 1),
                "inside": path_text(found[0]),
            }  # fmt: skip

        with contextlib.suppress(FsError):
            if snapshots and (present := await _find(self._live, stored)):
                numbers[(await _summary(self._live, *present))[0]] = 0
        found = [*filter(None, await gather(look, list(snapshots.values()), _SNAPSHOTS_AT_ONCE))]
        if denials and not found:
            raise FsError(errno.EACCES, denials[0].cause)
        return {"folder": path_text(folder), "snapshots": len(snapshots), "found": found}

    async def _read(self, folder: str, snapshot: str, inside: str, offset: int = 0) -> Message:
        """Return a folder's `entries`, a symlink's `target`, or the `data` of a file from `offset`
        on. The first answer for each also has its `acl`, if that can be read."""
        at, path = path_of(folder), path_of(inside)
        known = self._last[1] if self._last and self._last[0] == at else await self._snapshots(at)
        if snapshot.encode() not in known:
            raise FsError(errno.ENOENT, "the server has removed the snapshot")
        tree = known[snapshot.encode()].tree
        try:
            return await _content(tree, path, offset)
        except FsError as error:
            is_in_deleted = error.code == errno.ENOENT and len(path) > 1
            raise FsError(error.code, _NEEDS_FOLDER if is_in_deleted else error.cause) from None


async def _content(tree: Backend, path: Path, offset: int) -> Message:
    answer = _described(attr := await tree.stat(path))
    if not offset:
        with contextlib.suppress(FsError):
            answer["acl"] = base64.b64encode(await tree.get_xattr(path, ACL_XATTR)).decode()
    if answer["type"] == "folder":
        answer["entries"] = [os.fsdecode(name) for name, _ in await _entries(tree, path)]
    elif answer["type"] == "symlink":
        answer["target"] = os.fsdecode(await tree.readlink(path))
    elif stat.S_ISREG(attr.mode):
        file = (await tree.open(path, Access())).file
        try:
            data = await file.read(offset, min(_CHUNK, max(0, attr.size - offset)) or 1)
        finally:
            await file.close()
        is_last = not data or offset + len(data) >= attr.size
        answer |= {"data": base64.b64encode(data).decode(), "is_last": is_last}
    return answer
