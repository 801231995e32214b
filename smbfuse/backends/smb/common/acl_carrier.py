"""Gives a saved file the ACL of the file that it succeeds, as ReplaceFile does on Windows.

Editors save by making a new file, which gets its folder's default ACL. The file system recognizes
such a save (vfs/names/saves.py), and names the old file in `acl_from`. We compare the two ACLs, and
set the old one where they differ: before the rename, or before the new file has any data.

Over SMB2 both ACLs come in compounds that are sent anyway, so a save with nothing to carry costs no
further round trip. What has not come that way is asked for when it is needed.
"""

import errno
import logging
from typing import Generic, Protocol, TypeVar

from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.smb.common.errors import NOT_THERE, errno_of
from smbfuse.smb import security
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.vfs.backend import Expected, Path, path_text

log = logging.getLogger(__name__)
C = TypeVar("C", contravariant=True)
V = TypeVar("V")

_MAX_REMEMBERED = 4096


class HasDescriptors(Protocol[C]):
    async def read_security(self, tree: C, path: Path, parts: int) -> bytes: ...

    async def write_security(
        self, tree: C, path: Path, parts: int, descriptor: bytes, guard: ReplayGuard
    ) -> None: ...


def _remember(table: dict[Path, V], path: Path, value: V | None) -> None:
    table.pop(path, None)
    if value is not None:
        table[path] = value
    if len(table) > _MAX_REMEMBERED:
        del table[next(iter(table))]


def _parsed(descriptor: bytes) -> security.Descriptor:
    return security.parse_descriptor(memoryview(descriptor))


class AclCarrier(Generic[C]):
    """The descriptors are kept as bytes, since most are never looked at."""

    def __init__(self, share: HasDescriptors[C], is_on: bool, has_modes: bool) -> None:
        self._share, self._has_modes = share, has_modes
        self.is_on = is_on
        # The descriptor with which each of our new files began.
        self._initial: dict[Path, bytes] = {}
        # For each name that we have renamed a file away from, its descriptor or else its new path.
        self._departed: dict[Path, bytes | Path] = {}
        self.failures = 0
        self.last_failure: str | None = None

    def note_refusal(self, status: int) -> None:
        """Stop asking a server that has no ACLs."""
        self.is_on &= errno_of(status) not in (errno.EOPNOTSUPP, errno.EINVAL)

    def note_created(self, path: Path, descriptor: bytes | None) -> None:
        _remember(self._initial, path, descriptor)

    def note_renamed(self, source: Path, target: Path, descriptor: bytes | None) -> None:
        _remember(self._initial, target, self._initial.pop(source, None))
        _remember(self._departed, source, descriptor or target)

    def may_have_to_carry(self, path: Path, name: bytes) -> bool:
        """Whether a file that is made at `path` may need the ACL of the file `name`."""
        if not (name and self.is_on):
            return False
        old = self._departed.get(path)
        try:
            is_inherited = isinstance(old, bytes) and _parsed(old).is_only_inherited
        except ProtocolError:
            return True
        return name != path[-1] or (old is not None and not is_inherited)

    async def carry(
        self, tree: C, new: Path, target: Path, name: bytes, expected: Expected | None = None,
        old: bytes | Path | None = None,
    ) -> bytes | None:  # fmt: skip
        """Give the file at `new`, which has or is about to get the path `target`, the ACL of the
        file `name` in that folder. A failure is only reported, so that the save succeeds.

        `old` is the descriptor or the path of a file that still has the path `target`. The result
        is the descriptor that the new file had, if that was asked for.
        """
        if not (name and self.is_on):
            return None
        try:
            if old := await self._find_old(tree, target, name, old):
                return await self._carry(tree, new, _parsed(old), expected)
        except StatusError as error:
            if errno_of(error.status) not in NOT_THERE:
                self._report(target, error)
        except ProtocolError as error:
            self._report(target, f"the server sent {error}")
        return None

    async def _find_old(
        self, tree: C, target: Path, name: bytes, old: bytes | Path | None
    ) -> bytes | None:
        beside = (*target[:-1], name)
        holder = old if beside == target else beside
        for place in (holder, self._departed.get(beside)):
            if isinstance(place, bytes):
                return place
            try:
                if place is not None:
                    return await self._share.read_security(tree, place, security.ALL_BUT_SACL)
            except StatusError as error:
                self.note_refusal(error.status)
                if self.is_on and errno_of(error.status) not in NOT_THERE:
                    raise
        return None

    async def _carry(
        self, tree: C, path: Path, old: security.Descriptor, expected: Expected | None
    ) -> bytes | None:
        # Where programs see modes, they set the new file's themselves.
        if old.is_only_inherited or (self._has_modes and old.is_like_a_mode):
            return None
        initial = self._initial.get(path)
        if initial and not security.needs_acl_of(_parsed(initial), old):
            return None
        own = await self._share.read_security(tree, path, security.ALL_BUT_SACL)
        now = _parsed(own)
        is_changed = initial and now.dacl != _parsed(initial).dacl
        # An ACL that somebody has given the new file on purpose stays.
        is_chosen = is_changed and not (self._has_modes and now.is_like_a_mode)
        if not is_chosen and security.needs_acl_of(now, old):
            guard = ReplayGuard(expected, is_harmless_twice=True)
            wanted = security.with_dacl_of(old)
            await self._share.write_security(tree, path, security.DACL, wanted, guard)
        return own

    def _report(self, path: Path, cause: object) -> None:
        self.failures += 1
        self.last_failure = f"{path_text(path)!r} was saved without its ACL: {cause}"
        log.warning("%s", self.last_failure)
