"""Makes sure that a journal is flushed only to the tree that it was made for.

A source such as //nas/share may lead to another server on another network, and a laptop's pending
changes must not go there. The address cannot tell, since the right server may have a new one. So
the journal stores a fingerprint of the tree, which is compared at each mount and after each
reconnect.
"""

import contextlib
import errno
import logging
from typing import Any, NamedTuple

import trio

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.scopes import gated
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Attr, Backend, FsError, HostDown
from smbfuse.vfs.reserved_names import is_valid_name
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

OVERRIDE = "if it is the right one after all, unmount, and mount once with -o writeback_force"
# Ids below this are those of a volume's root or first folders, and so are alike on many servers.
_COMMON_IDS = 1024
_MAX_ENTRIES, _LISTING_SECONDS = 32, 2.0


class Fingerprint(NamedTuple):
    """What identifies a tree on a server. A 0 or an empty value is unknown, and matches any.

    Journals store the fields by these names.
    """

    root_id: int = 0
    root_born: int = 0
    # The rest is read only if the root's id is a common one.
    server: str = ""
    capacity: int = 0
    # The ids of some of the root's entries.
    entries: tuple[int, ...] = ()

    def excludes(self, now: "Fingerprint") -> bool:
        """Whether `now` is certainly the fingerprint of another tree."""

        def differ(field: str) -> bool:
            values = getattr(self, field), getattr(now, field)
            return all(values) and values[0] != values[1]

        # One volume may lose all its entries or change its size, but hardly both at once.
        is_refilled = bool(self.entries) and set(self.entries).isdisjoint(now.entries)
        is_other_disk = is_refilled and differ("capacity")
        return is_other_disk or any(map(differ, ("root_id", "root_born", "server")))

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {"version": 1, "entries": list(self.entries[:_MAX_ENTRIES])}


def _id(attr: Attr) -> int:
    return attr.id_in_share or attr.file_id


async def take_fingerprint(inner: Backend) -> Fingerprint:
    """Read the fingerprint from the server. It is empty if the back end's tree cannot be
    recognized.
    """
    if (server := await inner.server_id()) is None:
        return Fingerprint()
    root = await inner.stat(())
    is_born = root.has_fixed_birth and not root.born_is_doubtful
    found = Fingerprint(_id(root), root.born * is_born)
    # NTFS keeps a count of reuses in the upper bits of an id.
    if found.root_id % 2**32 >= _COMMON_IDS:
        return found
    found = found._replace(server=server)
    try:
        with trio.move_on_after(_LISTING_SECONDS):
            ids = [_id(attr) for name, attr in await inner.list(()) if is_valid_name(name)]
            space = await inner.space(())
            return found._replace(capacity=space.blocks * space.block_size, entries=tuple(ids))
    except FsError as error:
        if error.code == errno.EIO:
            raise
    return found


def is_for_another(journal: Journal, found: Fingerprint) -> bool:
    """Whether the journal holds changes that were made for another tree than `found`.

    A journal without a fingerprint, as the first release wrote them, goes to any server.
    """
    stored = journal.store.extra("tree") or {}
    known = Fingerprint(**{key: stored[key] for key in Fingerprint._fields if key in stored})
    return bool(journal.pending) and known.excludes(found)


class TreeGuard:
    """Holds all requests back after a reconnect, until the server's fingerprint has been checked.

    It is the connection's `Gate`. If the reconnect has led to another tree while changes are
    pending, requests fail as they would without a connection.
    """

    def __init__(self, inner: Backend, journal: Journal, connectivity: Connectivity) -> None:
        self._connectivity = connectivity
        self._inner = inner
        self._journal = journal
        self._reconnects = 0
        self._found: Fingerprint | None = None
        self._is_checking = False
        self._checked = Signal()
        self.is_open = False
        # While the server is the wrong one, this is what to tell the user.
        self.problem: str | None = None
        # The folders of this source's journals for other trees, each with what to tell the user.
        self.others: dict[str, str] = {}

    def accept(self, found: Fingerprint) -> None:
        """Bind the journal to the tree `found`, and let requests pass."""
        # This fails only if the disk is too full to journal a change either.
        with contextlib.suppress(FsError):
            self._journal.store.set_extra("tree", found.stored())
        self.is_open, self.problem = True, None

    def reconnected(self) -> None:
        self._reconnects += 1
        self.is_open, self._found, self.problem = False, None, None
        self._connectivity.is_at_wrong_server = False

    async def check(self) -> None:
        """Take one step towards opening the gate. Only one waiting request asks the server."""
        if self._is_checking:
            await self._checked.wait()
        elif self._found is None:
            await self._look()
        elif not is_for_another(self._journal, self._found):
            self.accept(self._found)
        else:
            if self.problem is None:
                self.problem = f"the server is not the one that these changes are for; {OVERRIDE}"
                log.error("%s", self.problem)
            if self._connectivity.works_offline:
                self._connectivity.is_at_wrong_server = True
                self._connectivity.changed.notify()
                raise HostDown(self.problem)
            await trio.lowlevel.checkpoint()
            raise FsError(errno.EIO, self.problem or "")

    async def _look(self) -> None:
        reconnects, self._is_checking = self._reconnects, True
        try:
            # These requests must not wait at the gate that they are to open.
            with gated(None):
                found = await take_fingerprint(self._inner)
        except HostDown:
            raise
        except FsError as error:
            # Any other errno would pass for the answer to the request that is waiting.
            raise FsError(errno.EIO, f"cannot tell which server this is: {error}") from None
        finally:
            self._is_checking = False
            self._checked.notify()
        if reconnects == self._reconnects:
            self._found = found
