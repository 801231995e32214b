"""Keeps what the replica has of the pins from eviction, and finds what is missing.

It needs no server, blocks, and runs on the replica's thread.
"""

import dataclasses
import stat
from collections.abc import Callable, Sequence

from smbfuse.backends.offline.contents import block_count
from smbfuse.backends.offline.folders import Folder
from smbfuse.backends.offline.records import Item
from smbfuse.backends.offline.tree import Tree
from smbfuse.vfs.backend import Attr, Path
from smbfuse.vfs.reserved_names import is_silly_name, is_upload_name

# What a stored file or folder takes on the disk besides its data, at most.
_OVERHEAD = 4096
_MAX_DEPTH = 200


def is_worth_pinning(name: bytes, attr: Attr, above: Sequence[int]) -> bool:
    """`above` has the ids of the folders on the way, since a server may follow a symlink that
    leads back to one of them."""
    is_circle = stat.S_ISDIR(attr.mode) and attr.file_id != 0 and attr.file_id in above
    is_hidden = is_silly_name(name) or is_upload_name(name)
    return not (is_circle or is_hidden or attr.per_lookup or len(above) > _MAX_DEPTH)


@dataclasses.dataclass
class Findings:
    """What the replica has of one pin."""

    exists: bool = True
    files: int = 0
    size: int = 0
    # What it takes on the local disk once it is complete.
    room: int = 0
    has_unlisted_folders: bool = False
    # The files and symlinks to fetch, and the files that are whole but may be out of date.
    missing: list[tuple[Path, Attr]] = dataclasses.field(default_factory=list)
    racy: list[tuple[Path, Attr]] = dataclasses.field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        return self.exists and not (self.missing or self.has_unlisted_folders)


class Survey:
    """`save` stores the replica's changes, so that folders can be dropped from memory."""

    def __init__(self, tree: Tree, save: Callable[[], None]) -> None:
        self._tree, self._save = tree, save
        self._pinned = tree.files.pinned()
        self._needed: set[str] = set()
        self._verifies = False

    def run(self, pins: Sequence[Path], verified: Sequence[Path]) -> dict[Path, Findings]:
        """Also unpin every file that no pin needs. The data of the `verified` pins is read."""
        findings, self._tree.has_stale_pins = {}, False
        for pin in pins:
            self._verifies = pin in verified
            findings[pin] = self._survey(pin)
        self._save()
        for name in self._pinned - self._needed:
            self._tree.files.move(name, pins=False)
        return findings

    def _keep(self, name: str) -> bool:
        self._needed.add(name)
        if name not in self._pinned and not self._tree.files.move(name, pins=True):
            # It may have been made since the survey began.
            return self._tree.files.find(name) is not None
        self._pinned.add(name)
        return True

    def _keep_folder(self, folder: Folder) -> None:
        folder.is_pinned = True
        if not self._keep(folder.name):
            self._tree.folders.note_changed(folder)

    def _survey(self, pin: Path) -> Findings:
        tree, found = self._tree, Findings()
        folder, item = tree.top(), None
        for name in (b"", *pin):
            if item is not None:
                if item.listing is None:
                    return Findings(has_unlisted_folders=True)
                folder = tree.folders.get(item.listing)
            self._keep_folder(folder)
            if (item := folder.items.get(name)) is None:
                return Findings(exists=not folder.is_complete, has_unlisted_folders=True)
        assert item is not None
        due = self._visit(pin, item, (), found)
        while due:
            path, token, above = due.pop()
            self._keep_folder(folder := tree.folders.get(token))
            found.has_unlisted_folders |= not folder.is_complete
            for name, item in list(folder.items.items()):
                if is_worth_pinning(name, item.attr, above):
                    due += self._visit((*path, name), item, above, found)
            self._save()
        return found

    def _visit(
        self, path: Path, item: Item, above: tuple[int, ...], found: Findings
    ) -> list[tuple[Path, str, tuple[int, ...]]]:
        """Look at one entry. For a folder, return what is needed to go on into it."""
        attr = item.attr
        if stat.S_ISDIR(attr.mode):
            found.room += _OVERHEAD
            found.has_unlisted_folders |= item.listing is None
            return [(path, item.listing, (*above, attr.file_id))] if item.listing else []
        if stat.S_ISLNK(attr.mode) and item.target is None:
            found.missing.append((path, attr))
        elif stat.S_ISREG(attr.mode):
            found.files, found.size = found.files + 1, found.size + attr.size
            found.room += attr.size + _OVERHEAD * block_count(attr.size)
            if not self._keep_file(path, item):
                found.missing.append((path, attr))
            elif item.content and item.content.is_racy:
                found.racy.append((path, attr))
        return []

    def _keep_file(self, path: Path, item: Item) -> bool:
        """Return whether all of the present version is here."""
        tree, contents = self._tree, self._tree.contents
        if (content := item.content) is None:
            return not item.attr.size
        content.is_pinned = True
        is_unpacked = contents.unpack(content)
        if lost := {name for name in content.blocks.values() if name and not self._keep(name)}:
            contents.forget_blocks(content, lost)
        unchecked = len(content.partial)
        is_whole = contents.is_whole(content, verifies=self._verifies)
        is_adopted = not is_whole and contents.adopt(content)
        if is_adopted:
            is_whole = contents.is_whole(content)
        if lost or is_adopted or is_unpacked or unchecked != len(content.partial):
            tree.touch(path)
        return is_whole and item.current is not None and not tree.is_outdated_link(path)
