"""`user.*` attributes as SMB's extended attributes, which have no prefix."""

import errno
import re

from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.smb.connection.share import Share
from smbfuse.backends.smb.paths.listing import compound_as_listed
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.header import CHAINED
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Expected, FsError, Path

_PREFIX = b"user."
# MS-FSCC 2.4.15.
_VALID = re.compile(rb'[^\x00-\x1f\x7f-\xff\\/:*?"<>|,+=\[\];]{1,254}')
_NONE = (Status.NO_EAS_ON_FILE, Status.NO_MORE_EAS, Status.NONEXISTENT_EA_ENTRY)
_MAX_SIZE = 0xFFFF


def remote_name(name: bytes) -> bytes:
    if not _VALID.fullmatch(bare := name.removeprefix(_PREFIX)):
        raise FsError(errno.EINVAL, "SMB forbids this name for an extended attribute")
    return bare


def local_names(stored: dict[bytes, bytes]) -> list[bytes]:
    return [_PREFIX + name for name in stored if name and b"\0" not in name]


def value_of(name: bytes, stored: dict[bytes, bytes]) -> bytes:
    bare = name.removeprefix(_PREFIX)
    # Windows stores the names in capitals.
    if value := stored.get(bare) or stored.get(bare.upper()):
        return value
    raise FsError(errno.ENODATA)


async def _all(share: Share, path: Path) -> dict[bytes, bytes]:
    async def request(tree: Tree) -> dict[bytes, bytes]:
        query = messages.query_info(CHAINED, fscc.FULL_EA, tree.transact_size(2 * 65536))
        _, reply, _ = await compound_as_listed(share, tree, path, create.READ_EA, query)
        if reply.status in _NONE:
            return {}
        return fscc.parse_eas(messages.parse_query(reply.check().data))

    return await share.call(request)


async def names(share: Share, path: Path) -> list[bytes]:
    return local_names(await _all(share, path))


async def get(share: Share, path: Path, name: bytes) -> bytes:
    return value_of(name, await _all(share, path))


async def put(
    share: Share, path: Path, name: bytes, value: bytes, expected: Expected | None
) -> None:
    if not value:
        raise FsError(errno.EINVAL, "SMB cannot store an empty extended attribute")
    if len(value) > _MAX_SIZE:
        raise FsError(errno.E2BIG)
    await _store(share, path, name, value, expected)


async def remove(share: Share, path: Path, name: bytes, expected: Expected | None) -> None:
    await get(share, path, name)
    await _store(share, path, name, b"", expected)


async def _store(
    share: Share, path: Path, name: bytes, value: bytes, expected: Expected | None
) -> None:
    guard = ReplayGuard(expected, is_harmless_twice=True)
    change = messages.set_info(CHAINED, fscc.FULL_EA, fscc.ea(remote_name(name), value))

    async def request(tree: Tree) -> None:
        guard.begin()
        if change.size > tree.session.terms.max_transact:
            raise FsError(errno.E2BIG)
        (await compound_as_listed(share, tree, path, create.WRITE_EA, change, guard=guard))[
            1
        ].check()

    await share.call(request)
