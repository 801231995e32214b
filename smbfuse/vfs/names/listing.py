"""One folder's cached listing, with the indexes that find a name in it by other spellings."""

import operator
import stat
from collections import Counter
from collections.abc import Iterable

from smbfuse.vfs.backend import Attr, Entry
from smbfuse.vfs.caseless import caseless
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.reserved_names import is_silly_name, is_valid_name

_MAX_READERS = 8
_MODE = operator.attrgetter("mode")


class Listing:
    """All of a folder's names at `fetched_at`, with this mount's own changes since. Illegal names
    and silly-renamed files are left out."""

    __slots__ = (
        "_by_key",
        "_caseless",
        "_names",
        "asked",
        "entries",
        "fetch_seconds",
        "fetched_at",
        "is_leaf",
        "prefetched",
        "readers",
        "serves_from",
    )

    def __init__(
        self, entries: Iterable[Entry], asked: int, fetched_at: float, prefetched: bool = False
    ) -> None:
        self.entries: dict[bytes, Attr] = {}
        for stored, attr in entries:
            # macOS 10.8 pads composed names to their decomposed length.
            name = stored.rstrip(b"\0")
            if is_valid_name(name) and not is_silly_name(name):
                self.entries.setdefault(name, attr)
        # The folder is known to have no subfolders.
        self.is_leaf = not any(map(stat.S_ISDIR, map(_MODE, self.entries.values())))
        self.asked = asked
        self.fetched_at = fetched_at
        self.fetch_seconds = 0.0
        # The listing answers programs for `actimeo` from this time on.
        self.serves_from = fetched_at
        # It was prefetched, and no program has used it yet.
        self.prefetched = prefetched
        # The last few threads that have read it. The watcher uses them to tell what a program has
        # seen.
        self.readers: tuple[int, ...] = ()
        self._names: list[bytes] | None = None
        self._by_key: dict[bytes, bytes] | None = None
        self._caseless: Counter[bytes] | None = None

    def use(self) -> bool:
        """Note that a program has used the listing. Return True for the first use of a prefetch."""
        was_prefetched, self.prefetched = self.prefetched, False
        return was_prefetched

    def note_reader(self, thread: int) -> None:
        if thread not in self.readers:
            self.readers = (thread, *self.readers[: _MAX_READERS - 1])

    def names(self) -> list[bytes]:
        """Return the names, sorted so that programs walk a tree alike whether or not they sort.

        A list that has been returned is never changed, so its indexes can serve as readdir cookies.
        """
        if self._names is None:
            self._names = sorted(self.entries)
        return self._names

    def find(self, name: bytes, spelling: Spelling) -> bytes | None:
        """Return the stored name that `name` reaches, if any. An exact match wins."""
        if name in self.entries:
            return name
        if not spelling.is_ambiguous(name):
            return None
        if self._by_key is None:
            self._by_key = {spelling.key(stored): stored for stored in reversed(self.names())}
        return self._by_key.get(spelling.key(name))

    def has_like(self, name: bytes) -> bool:
        """Return whether a server that ignores case might take `name` for one of these."""
        if self._caseless is None:
            self._caseless = Counter(map(caseless, self.entries))
        return self._caseless[caseless(name)] > 0

    def edit(self, name: bytes, attr: Attr | None, spelling: Spelling) -> None:
        """Add a name, or remove it if `attr` is None."""
        self._names = None
        if self._caseless is not None:
            self._caseless[caseless(name)] += (attr is not None) - (name in self.entries)
        if attr is None:
            self.entries.pop(name, None)
            self._by_key = None
        else:
            self.entries[name] = attr
            self.is_leaf &= not stat.S_ISDIR(attr.mode)
            if self._by_key is not None:
                self._by_key.setdefault(spelling.key(name), name)
