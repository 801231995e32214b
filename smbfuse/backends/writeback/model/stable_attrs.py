"""Keeps what `stat` shows of a file from changing merely because the file has been flushed.

With `writeback`, changes wait in a local journal until they are flushed, that is, sent to the
server. So a new file is shown with an id and with times before the server has given it any. If
those changed a moment later, programs such as tar, make and editors would think that someone had
replaced or modified the file. So we go on showing our values for as long as the server shows the
file as our flush left it. Once it shows anything else, another client has made a change, and that
shows through.

All of this is in memory only, and the oldest entries are forgotten first.
"""

import stat
from typing import NamedTuple

from smbfuse.vfs.backend import Attr

# The ids that we make up have this bit, which is far above the ids that servers count up.
_LOCAL_IDS = 1 << 61
_MAX_IDS = 200_000
_MAX_RECEIPTS = 50_000


def local_id(number: int) -> int:
    return _LOCAL_IDS | number


def stabilized(found: Attr, shown: Attr) -> Attr:
    """Return `found`, but take from `shown` the attributes that a flush would change."""
    is_folder = stat.S_ISDIR(found.mode)
    return found._replace(
        file_id=shown.file_id or found.file_id, atime=shown.atime, mtime=shown.mtime,
        ctime=shown.ctime, allocated=shown.allocated, made_at=shown.made_at,
        size=shown.size if is_folder else found.size,
        nlink=shown.nlink if is_folder else found.nlink,
    )  # fmt: skip


class _Receipt(NamedTuple):
    """A file's attributes as programs saw them, and as the server had them after our flush.

    `at` is the tick of the journal's logical clock at which that was so. Any ctime up to the
    stored one counts as our own doing.
    """

    shown: Attr
    stored: Attr
    at: int

    def covers(self, found: Attr, asked: int | None) -> bool:
        """Whether `found` shows no change other than our flush."""
        stored = self.stored
        if stat.S_IFMT(found.mode) != stat.S_IFMT(stored.mode):
            return False
        if stat.S_ISDIR(found.mode):
            # A reply that was asked for before `at` may show the folder in the middle of a flush.
            return found.mtime == stored.mtime or (asked is not None and asked < self.at)
        return found.mtime == stored.mtime and found.size == stored.size == self.shown.size


class StableAttrs:
    """Translates between the attributes that the server has and those that programs are shown."""

    def __init__(self) -> None:
        self._shown_ids: dict[int, int] = {}
        self._server_ids: dict[int, int] = {}
        # The key is the id that programs see.
        self._receipts: dict[int, _Receipt] = {}

    def bind(self, server_id: int, shown_id: int) -> None:
        """From now on, show the server's file `server_id` under `shown_id`."""
        if server_id and shown_id and self._shown_ids.get(server_id) != shown_id:
            self._forget(server_id)
            self._shown_ids[server_id], self._server_ids[shown_id] = shown_id, server_id
            if len(self._shown_ids) > _MAX_IDS:
                self._forget(next(iter(self._shown_ids)))

    def unbind(self, server_id: int, shown_id: int) -> None:
        """Undo `bind` for a file that is gone, unless the server has reused its id for another
        file that this mount made.
        """
        if self._shown_ids.get(server_id) == shown_id:
            self._forget(server_id)

    def _forget(self, server_id: int) -> None:
        shown_id = self._shown_ids.pop(server_id, 0)
        if self._server_ids.get(shown_id) == server_id:
            del self._server_ids[shown_id]

    def is_ours(self, shown: Attr) -> bool:
        """Whether this mount made the file."""
        return shown.file_id in self._server_ids

    def is_as_stored(self, found: Attr, asked: int) -> bool:
        """Whether the server still has the file as our last flush left it."""
        receipt = self._receipts.get(self._shown_ids.get(found.file_id, found.file_id))
        return receipt is not None and receipt.covers(found, asked)

    def shown(self, found: Attr, asked: int | None = None) -> Attr:
        """Return what programs are to see of a file that the server has described as `found`.

        `asked` is the tick of the journal's clock at which the question was sent.
        """
        shown_id = self._shown_ids.get(found.file_id, found.file_id)
        receipt = self._receipts.get(shown_id)
        if receipt is None or not receipt.covers(found, asked):
            return found if shown_id == found.file_id else found._replace(file_id=shown_id)
        shown, stored = stabilized(found, receipt.shown), receipt.stored
        if found.ctime > stored.ctime:
            shown = shown._replace(ctime=found.ctime)
        return shown if found.atime == stored.atime else shown._replace(atime=found.atime)

    def note_stored(self, shown: Attr, stored: Attr, at: int = 0) -> None:
        """Go on showing `shown` for as long as the server shows `stored`."""
        self._receipts.pop(shown.file_id, None)
        if shown.file_id:
            self._receipts[shown.file_id] = _Receipt(shown, stored, at)
            if len(self._receipts) > _MAX_RECEIPTS:
                del self._receipts[next(iter(self._receipts))]

    def note_shown(self, shown: Attr) -> None:
        """Update what is shown of a folder after a change to its entries that has not been flushed
        yet.
        """
        if (receipt := self._receipts.get(shown.file_id)) is not None:
            self._receipts[shown.file_id] = receipt._replace(shown=shown)

    def drop_receipt(self, shown: Attr) -> None:
        """Let the server's own times for this file show from now on."""
        self._receipts.pop(shown.file_id, None)

    def as_on_server(self, shown: Attr) -> Attr:
        """Translate attributes that a program has seen back, so that the server's can be compared
        with them.
        """
        receipt = self._receipts.get(shown.file_id)
        if receipt and (receipt.shown.size, receipt.shown.mtime) == (shown.size, shown.mtime):
            if receipt.shown.ctime == shown.ctime:
                return receipt.stored
            return shown._replace(file_id=receipt.stored.file_id, mtime=receipt.stored.mtime)
        server_id = self._server_ids.get(shown.file_id)
        if server_id is None and shown.file_id >> 60 == _LOCAL_IDS >> 60:
            # We made this id up, and do not know the server's. `same_file` takes 0 for any id.
            server_id = 0
        return shown if server_id is None else shown._replace(file_id=server_id)
