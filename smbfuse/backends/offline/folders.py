"""Loads and stores the replica's folders, and keeps those that are in use in memory.

Every method blocks. A log that is missing or damaged gives a folder of which nothing is known.
"""

import math
import time

from smbfuse.backends.diskcache.location import FOLDER_LOG
from smbfuse.backends.diskcache.records import HEADER
from smbfuse.backends.offline import records
from smbfuse.backends.offline.files import Files
from smbfuse.backends.offline.records import Item
from smbfuse.vfs.caseless import caseless

# The token of the folder that has the root, under an empty name.
TOP = "0"
_MAX_ITEMS = 30_000
# A folder in use has its file looked at this often, so that eviction knows of the use.
_TOUCH_SECONDS = 60.0
# A log starts over once it has this many rows more than twice its entries.
_SPARE_ROWS = 200


class Folder:
    __slots__ = (
        "_folded", "changed", "is_complete", "is_pinned", "items", "length", "name", "records",
        "rows", "touched_at",
    )  # fmt: skip

    def __init__(self, token: str) -> None:
        self.name = token + FOLDER_LOG
        self.items: dict[bytes, Item] = {}
        # The server has no name here that `items` lacks.
        self.is_complete = False
        # The rest is not stored. The log has this many records, rows and bytes, and lacks the
        # `changed` names.
        self.records = self.rows = self.length = 0
        self.changed: set[bytes] = set()
        self.is_pinned = False
        self.touched_at = -math.inf
        self._folded: dict[bytes, bytes] | None = None

    def name_like(self, name: bytes) -> bytes | None:
        """Return the stored name that a server which ignores case would take for this one."""
        if self._folded is None:
            self._folded = {caseless(each): each for each in self.items}
        return self._folded.get(caseless(name))

    def note_changed(self, name: bytes) -> None:
        self.changed.add(name)
        self._folded = None


class Folders:
    def __init__(self, files: Files) -> None:
        self._files = files
        # The one that was used longest ago comes first.
        self._loaded: dict[str, Folder] = {}
        self.unsaved: dict[Folder, None] = {}

    def get(self, token: str, *, is_new: bool = False) -> Folder:
        if (folder := self._loaded.pop(token, None)) is None:
            folder = Folder(token) if is_new else self._load(token)
        self._loaded[token] = folder
        if (now := time.monotonic()) > folder.touched_at + _TOUCH_SECONDS:
            folder.touched_at = now
            if folder.records:
                self.check(folder)
        return folder

    def check(self, folder: Folder) -> None:
        """Count a use of the folder's log, and have it written again if it is no longer ours."""
        if (found := self._files.find(folder.name)) and found[1] == folder.length:
            self._files.store.touch([found[0]])
        else:
            self.unsaved[folder] = None

    def _load(self, token: str) -> Folder:
        folder, extents = Folder(token), self._files.load(token + FOLDER_LOG) or []
        # A record's offset is its number. The log may have been evicted, and then appended to.
        if [number for number, _ in extents] == list(range(len(extents))):
            for _, record in extents:
                folder.is_complete = records.replay(record, folder.items)
                folder.length += HEADER.size + len(record)
            folder.records = len(extents)
            folder.rows = len(folder.items) + len(extents)
        folder.touched_at = time.monotonic()
        return folder

    def note_changed(self, folder: Folder, name: bytes | None = None) -> None:
        if name is not None:
            folder.note_changed(name)
        self.unsaved[folder] = None

    def flush(self) -> None:
        for folder in self.unsaved:
            self._save(folder)
        self.unsaved = {}

    def _save(self, folder: Folder) -> None:
        items, changed, folder.changed = folder.items, folder.changed, set()
        found = self._files.find(folder.name) if folder.records else None
        is_long = folder.rows + len(changed) > 2 * len(items) + _SPARE_ROWS
        if found and found[1] == folder.length and not is_long:
            record = records.encode(
                folder.is_complete, ((name, items.get(name)) for name in changed)
            )
            self._files.append(found[0], folder.records, record)
        else:
            changed, record = set(items), records.encode(folder.is_complete, items.items())
            folder.records = folder.rows = folder.length = 0
            self._files.replace(folder.name, folder.is_pinned, record)
        folder.records += 1
        folder.rows += len(changed)
        folder.length += HEADER.size + len(record)

    def trim(self) -> None:
        """Forget the folders that were used longest ago. All must have been stored."""
        count = sum(len(each.items) + 1 for each in self._loaded.values())
        for token in list(self._loaded)[:-2] if count > _MAX_ITEMS else ():
            if (count := count - len(self._loaded.pop(token).items) - 1) < _MAX_ITEMS // 2:
                break
