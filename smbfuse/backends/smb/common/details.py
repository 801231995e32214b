"""Puts into words what Windows knows of a file, for `smbfuse info`."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import trio

from smbfuse.backends.smb.common.share import BaseShare
from smbfuse.smb import security
from smbfuse.smb.errors import SmbError
from smbfuse.smb.rpc.types import RpcError
from smbfuse.smb.security import Ace
from smbfuse.smb.times import unix_time
from smbfuse.vfs.backend import FsError, MountError, Path

_NAMES_SECONDS = 10.0
_ATTRIBUTES = {
    0x01: "read-only", 0x02: "hidden", 0x04: "system", 0x10: "directory", 0x20: "archive",
    0x100: "temporary", 0x200: "sparse", 0x400: "reparse point", 0x800: "compressed",
    0x1000: "offline", 0x2000: "not indexed", 0x4000: "encrypted",
}  # fmt: skip
# Each right with its bit, and the generic rights that include it (MS-SMB2 2.2.13.1).
_GENERIC_ALL, _GENERIC_EXECUTE, _GENERIC_WRITE, _GENERIC_READ = (1 << bit for bit in range(28, 32))
_RIGHTS = {
    "read": 0x01 | _GENERIC_READ, "write": 0x02 | _GENERIC_WRITE, "append": 0x04 | _GENERIC_WRITE,
    "execute": 0x20 | _GENERIC_EXECUTE, "delete": 0x10000, "change permissions": 0x40000,
    "take ownership": 0x80000,
}  # fmt: skip
ALL_RIGHTS = sum(bits & 0xFFFFFF for bits in _RIGHTS.values())
_TYPES = {security.ALLOW: "allow", security.DENY: "deny"}
_HEIRS = {security.FILES_INHERIT: "files", security.FOLDERS_INHERIT: "folders"}


def _rights(mask: int) -> list[str]:
    return [name for name, bits in _RIGHTS.items() if mask & (bits | _GENERIC_ALL)]


async def _names_of(share: BaseShare[Any], sids: Sequence[str]) -> dict[str, str]:
    """Without an answer, the SIDs are shown as they are."""
    ipc = dataclasses.replace(share.settings, share="IPC$", prefix=(), snapshot=None)
    with trio.move_on_after(_NAMES_SECONDS), contextlib.suppress(SmbError, RpcError, MountError):
        return await share.look_up_sids(ipc, sids)
    return {}


async def _security(share: BaseShare[Any], path: Path) -> dict[str, Any]:
    async def request(tree: Any) -> security.Descriptor:
        descriptor = await share.read_security(tree, path, security.ALL_BUT_SACL)
        return security.parse_descriptor(memoryview(descriptor))

    def account(sid: str | None) -> dict[str, str | None] | None:
        return None if sid is None else {"sid": sid, "name": names.get(sid)}

    def entry(ace: Ace) -> dict[str, Any]:
        return {
            "sid": ace.sid, "name": names.get(ace.sid), "type": _TYPES.get(ace.type, "other"),
            "rights": _rights(ace.mask), "mask": ace.mask,
            "inherited": bool(ace.flags & security.INHERITED),
            "inherit_only": bool(ace.flags & security.INHERIT_ONLY),
            "passed_to": [heirs for bit, heirs in _HEIRS.items() if ace.flags & bit],
        }  # fmt: skip

    try:
        found = await share.call(request)
    except FsError as error:
        return {"problem": f"the ACL cannot be read: {error.cause}"}
    # A missing DACL admits everyone.
    acl = (Ace(0, 0, _GENERIC_ALL, security.EVERYONE),) if found.dacl is None else found.dacl
    sids = {found.owner, found.group, *(ace.sid for ace in acl)}
    names = await _names_of(share, sorted(filter(None, sids)))
    return {
        "owner": account(found.owner), "group": account(found.group),
        "acl": [*map(entry, acl)], "acl_protected": found.is_protected,
    }  # fmt: skip


async def details(share: BaseShare[Any], path: Path, rights: int | None) -> dict[str, Any]:
    """`rights` are this login's on the file, if the server has told them."""
    known = {"rights": None if rights is None else _rights(rights)} | await _security(share, path)
    with contextlib.suppress(FsError):
        info = await share.call(lambda tree: share.info(tree, path))
        attributes = [name for bit, name in _ATTRIBUTES.items() if info.attributes & bit]
        return known | {"attributes": attributes, "created": unix_time(info.created) or None}
    return known
