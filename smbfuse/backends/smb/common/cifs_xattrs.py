"""The extended attributes by which the kernel's cifs shows what Windows knows of a file.

They hold its security descriptor, its DOS attributes and its creation time, and are never listed.
`getcifsacl`, `setcifsacl` and backup scripts use them.
"""

import errno
import sys
from typing import Any

from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.smb.common.errors import errno_of
from smbfuse.backends.smb.common.share import BaseShare
from smbfuse.smb import fscc, security
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.smb.security import ALL_BUT_SACL, DACL, SACL
from smbfuse.vfs.backend import WINDOWS_XATTR, Expected, FsError, Path

# The parts of a descriptor that setting each attribute changes. As with the kernel's client, all
# three show the owner and the group, without which `setcifsacl` could not edit one.
_PARTS = {b"acl": DACL, b"ntsd": ALL_BUT_SACL, b"ntsd_full": ALL_BUT_SACL | SACL}
_SIZES = {b"dosattrib": 4, b"creationtime": 8}


def _kind(name: bytes) -> bytes:
    found = WINDOWS_XATTR.fullmatch(name)
    assert found is not None
    return found[1] or found[2]


async def read(share: BaseShare[Any], path: Path, name: bytes) -> bytes:
    async def request(tree: Any) -> bytes:
        if kind in _PARTS:
            descriptor = await _descriptor(share, tree, path, _PARTS[kind] | ALL_BUT_SACL)
            security.parse_descriptor(memoryview(descriptor))
            return descriptor
        info = await share.info(tree, path)
        number = info.attributes if kind == b"dosattrib" else max(0, info.created)
        return number.to_bytes(_SIZES[kind], sys.byteorder)

    kind = _kind(name)
    return await share.call(request)


async def _descriptor(share: BaseShare[Any], tree: Any, path: Path, parts: int) -> bytes:
    """The SACL takes a privilege that few logins have, and is left out for the others.

    `getcifsacl` asks for it first, and its versions disagree on the errno after which they go on.
    """
    try:
        descriptor = await share.read_security(tree, path, parts)
        # If ksmbd is asked for the SACL, it answers with a descriptor that has no parts at all.
        if not parts & SACL or security.parse_descriptor(memoryview(descriptor)).parts:
            return descriptor
    except StatusError as error:
        if not parts & SACL or errno_of(error.status) not in (errno.EPERM, errno.EACCES):
            raise
    return await share.read_security(tree, path, ALL_BUT_SACL)


async def write(
    share: BaseShare[Any], path: Path, name: bytes, value: bytes, expected: Expected | None
) -> None:
    kind, guard = _kind(name), ReplayGuard(expected, is_harmless_twice=True)
    parts = _parts_to_set(kind, value) if kind in _PARTS else 0
    number = 0 if parts else _number(kind, value)

    async def request(tree: Any) -> None:
        guard.begin()
        if parts:
            await share.write_security(tree, path, parts, value, guard)
        elif kind == b"dosattrib":
            attributes = number & fscc.SETTABLE or fscc.NORMAL
            await share.set_basic(tree, path, fscc.basic(attributes=attributes), guard)
        else:
            await share.set_basic(tree, path, fscc.basic(created=number), guard)

    await share.call(request)
    # A reopen would otherwise take the file for another.
    for file in share.files.at(path) if kind == b"creationtime" else ():
        if file.file_id:
            file.identity.note_new_birth(file.identity.seen.born, number)


def _parts_to_set(kind: bytes, value: bytes) -> int:
    """A part that the descriptor lacks is left alone. To set an absent DACL admits everyone."""
    try:
        parts = _PARTS[kind] & security.parse_descriptor(memoryview(value)).parts
    except ProtocolError as error:
        raise FsError(errno.EINVAL, f"not a security descriptor: {error}") from None
    if not parts:
        raise FsError(errno.EINVAL, "the security descriptor has nothing to set")
    return parts


def _number(kind: bytes, value: bytes) -> int:
    number = int.from_bytes(value, sys.byteorder)
    # Other times are instructions to the server.
    if len(value) != _SIZES[kind] or (kind == b"creationtime" and not 0 < number < 2**63):
        raise FsError(errno.EINVAL)
    return number
