"""Gives a saved file the ACL of the file that it succeeds, as ReplaceFile does on Windows.

Editors save by making a new file, which gets its folder's default ACL. The file system recognizes
such a save (vfs/names/saves.py), and names the old file in `acl_from`. We compare the two ACLs, and
set the old one where they differ: before the rename, or before the new file has any data. A
conflict copy is treated alike, with the name of the file that it is a copy of.

Over SMB2 both ACLs come in compounds that are sent anyway, so a save with nothing to carry costs no
further round trip. What has not come that way is asked for when it is needed.
"""

import contextlib
import errno
import logging
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from smbfuse.backends.recovery.replay import Rename, ReplayGuard
from smbfuse.backends.smb.common.errors import NOT_THERE, errno_of
from smbfuse.smb import create, security
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.vfs.backend import Expected, Owner, Path, path_text

log = logging.getLogger(__name__)
C = TypeVar("C", contravariant=True)
V = TypeVar("V")

_MAX_REMEMBERED = 4096


class UnverifiedAcl(ProtocolError):
    def __init__(self) -> None:
        super().__init__("an ACL with a wrong signature; ksmbd does that unless the mount has seal")


class HasDescriptors(Protocol[C]):
    async def check_access(self, tree: C, path: Path, rights: int) -> None: ...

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

    def may_have_to_carry(self, path: Path, save: Owner) -> bool:
        """Whether a file that is made at `path` may need another's ACL. It sends no request."""
        if not (save.acl_from and self.is_on):
            return False
        if save.acl or save.acl_from != path[-1]:
            return True
        old = self._departed.get(path)
        try:
            return old is not None and not (
                isinstance(old, bytes) and _parsed(old).is_only_inherited
            )
        except ProtocolError:
            return True

    async def after_create(self, tree: C, path: Path, save: Owner) -> None:
        """Give a file that has just been made the ACL of its predecessor."""
        with self._reporting(path):
            if old := save.acl or await self._look_for(tree, (*path[:-1], save.acl_from), path):
                await self._carry(tree, path, _parsed(old), None, is_sibling=not save.acl)

    async def before_rename(
        self, tree: C, move: Rename, replaced: bytes | None = None
    ) -> bytes | None:
        """If the rename is a save, give its source the ACL of its predecessor.

        `replaced` is the target's descriptor, if that is at hand. The result is the descriptor that
        the source had until now, if that was asked for, to pass to `note_renamed`.
        """
        save, (source, target) = move.expected, move[:2]
        if not (save and save.acl_from and self.is_on):
            return None
        with self._reporting(target):
            model = (*target[:-1], save.acl_from)
            old = save.acl or (replaced if model == target else None)
            if old := old or await self._look_for(tree, model, None if move.replace else target):
                is_sibling = source[:-1] == target[:-1] and not save.acl
                return await self._carry(tree, source, _parsed(old), save, is_sibling)
        return None

    @contextlib.contextmanager
    def _reporting(self, path: Path) -> Iterator[None]:
        """A failure is only reported, so that the save succeeds. The exception is a server that is
        out of handles. That is temporary, so the save fails rather than make the file public."""
        try:
            yield
        except (StatusError, ProtocolError) as error:
            if isinstance(error, StatusError) and errno_of(error.status) == errno.EMFILE:
                raise
            if isinstance(error, ProtocolError) or errno_of(error.status) not in NOT_THERE:
                # Asking again would only repeat this for every save.
                self.is_on &= not isinstance(error, UnverifiedAcl)
                self.failures += 1
                self.last_failure = f"{path_text(path)!r} was saved without its ACL: {error}"
                log.warning("%s", self.last_failure)

    async def _look_for(self, tree: C, path: Path, vacated: Path | None) -> bytes | None:
        """Return the descriptor of the file at `path`, or else of the one that we renamed away from
        there. The old file is known to have left the path `vacated`."""
        for place in (None if path == vacated else path, self._departed.get(path)):
            if isinstance(place, bytes):
                return place
            try:
                if place is not None:
                    return await self._share.read_security(tree, place, security.ALL_BUT_SACL)
            except StatusError as error:
                self.note_refusal(error.status)
                # Neither a missing file nor a server without ACLs is worth a report.
                if self.is_on and errno_of(error.status) not in NOT_THERE:
                    raise
        return None

    async def _carry(
        self, tree: C, path: Path, old: security.Descriptor, renamed: Expected | None,
        is_sibling: bool,
    ) -> bytes | None:  # fmt: skip
        """`renamed` is None for a file that has just been made and has yet to be filled. With
        `is_sibling`, the two files have inherited from the same folder."""
        if (is_sibling and old.is_only_inherited) or self._is_plain_mode(old):
            return None
        initial = self._initial.get(path)
        if initial and not security.needs_acl_of(_parsed(initial), old):
            return None
        own = await self._share.read_security(tree, path, security.ALL_BUT_SACL)
        now = _parsed(own)
        # If somebody has given the new file an ACL on purpose, that stays.
        has_own_acl = initial and now.dacl != _parsed(initial).dacl and not self._is_plain_mode(now)
        if not has_own_acl and security.needs_acl_of(now, old):
            await self._set(tree, path, security.with_dacl_of(old), renamed)
            if renamed is None and now.owner and not await self._may_write(tree, path):
                # Otherwise its data could not be sent once the first handle was closed or lost.
                await self._set(tree, path, security.with_dacl_of(old, writer=now.owner), None)
        return own

    def _is_plain_mode(self, descriptor: security.Descriptor) -> bool:
        """With `posix`, programs see a file's mode, and give it to the new file themselves."""
        has_others = any(ace.sid == security.EVERYONE for ace in descriptor.dacl or ())
        return self._has_modes and descriptor.is_like_a_mode and has_others

    async def _set(self, tree: C, path: Path, descriptor: bytes, expected: Expected | None) -> None:
        guard = ReplayGuard(expected, is_harmless_twice=True)
        await self._share.write_security(tree, path, security.DACL, descriptor, guard)

    async def _may_write(self, tree: C, path: Path) -> bool:
        """This tries a right that comes with writing, and that "read-only" does not affect."""
        try:
            await self._share.check_access(tree, path, create.WRITE_EA)
        except StatusError as error:
            return errno_of(error.status) != errno.EACCES
        return True
