"""`user.*` attributes as SMB's extended attributes, which have no prefix."""

import errno
import re

from smbfuse.backends.smb.share import Share
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.header import CHAINED
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, Path

_PREFIX = b"user."
# MS-FSCC 2.4.15.
_VALID = re.compile(rb'[^\x00-\x1f\x7f-\xff\\/:*?"<>|,+=\[\];]{1,254}')
_NONE = (Status.NO_EAS_ON_FILE, Status.NO_MORE_EAS, Status.NONEXISTENT_EA_ENTRY)
_MAX_SIZE = 0xFFFF


async def _all(share: Share, path: Path) -> dict[bytes, bytes]:
    async def request(tree: Tree) -> dict[bytes, bytes]:
        query = messages.query_info(CHAINED, fscc.FULL_EA, tree.transact_size(2 * 65536))
        _, reply, _ = await share.visit(tree, path, create.READ_EA, query)
        if reply.status in _NONE:
            return {}
        found = fscc.parse_eas(messages.parse_query(reply.check().data))
        return {name: value for name, value in found.items() if name and b"\0" not in name}

    return await share.call(request)


async def names(share: Share, path: Path) -> list[bytes]:
    return [_PREFIX + name for name in await _all(share, path)]


async def get(share: Share, path: Path, name: bytes) -> bytes:
    found, bare = await _all(share, path), name.removeprefix(_PREFIX)
    # Windows stores the names in capitals.
    value = found.get(bare, found.get(bare.upper()))
    if value is None:
        raise FsError(errno.ENODATA)
    return value


async def put(share: Share, path: Path, name: bytes, value: bytes) -> None:
    if not value:
        raise FsError(errno.EINVAL, "SMB cannot store an empty extended attribute")
    if len(value) > _MAX_SIZE:
        raise FsError(errno.E2BIG)
    await _store(share, path, name, value)


async def remove(share: Share, path: Path, name: bytes) -> None:
    await get(share, path, name)
    await _store(share, path, name, b"")


async def _store(share: Share, path: Path, name: bytes, value: bytes) -> None:
    bare = name.removeprefix(_PREFIX)
    if not _VALID.fullmatch(bare):
        raise FsError(errno.EINVAL, "SMB forbids this name for an extended attribute")
    change = messages.set_info(CHAINED, fscc.FULL_EA, fscc.ea(bare, value))

    async def request(tree: Tree) -> None:
        if change.size > tree.session.terms.max_transact:
            raise FsError(errno.E2BIG)
        (await share.visit(tree, path, create.WRITE_EA, change))[1].check()

    await share.call(request)
