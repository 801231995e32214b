"""Another client got there first. Its work keeps the name, and ours goes beside it."""

import errno
import os
import time

from smbfuse.backends.writeback.aliases import local_id
from smbfuse.backends.writeback.doubts import find
from smbfuse.backends.writeback.journal import Journal
from smbfuse.backends.writeback.node import Node, Place
from smbfuse.vfs.backend import Backend, FsError
from smbfuse.vfs.reserved_names import conflict_name, is_stand_in


class Conflicts:
    def __init__(self, inner: Backend, journal: Journal) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay

    def step_beside(self, node: Node, place: Place, what: str) -> None:
        """Unless a program has moved it on from `place` meanwhile."""
        if node.home != place:
            return
        path, folder = node.path(), place.folder
        moment = time.strftime("%Y-%m-%d %H%M%S")
        while True:
            name = conflict_name(place.name, f"{moment} {os.urandom(2).hex()}")
            if not any(names.like(name) for names in (folder.homes, folder.spots, folder.aims)):
                break
        replaced = folder.spots.get(place.name)
        self._journal.send_home(node, Place(folder, name))
        if replaced is not None and replaced.is_replaced and replaced.home is None:
            self._journal.give_up(replaced)
        if not is_stand_in(place.name):
            node.outdated_opens = tuple(node.opens)
            self._journal.note(path, f"another client {what}; ours is {os.fsdecode(name)!r}")

    def leave(self, node: Node, what: str, ours: str) -> None:
        self._journal.note(node.path(), f"another client {what}, so it was not {ours}")
        self._journal.give_up(node)

    def part_from_theirs(self, node: Node, what: str) -> None:
        """Our data is to go into a file of its own, which keeps the id that programs know."""
        spot, theirs = node.spot, node.seen
        assert spot is not None
        with self._overlay.pinned(spot.folder):
            self._journal.placed(node, None)
            if theirs is not None:
                self._journal.aliases.bind(theirs.file_id, local_id(self._overlay.new_number()))
            if node.home == spot:
                self.step_beside(node, spot, what)
            elif node.home is not None:
                self._journal.note(
                    node.path(), f"another client {what} under its old name, which stays"
                )

    async def remake_folders(self, folder: Node, error: FsError) -> None:
        """After ENOENT in `folder`. Raises `error` unless one on the way is missing."""
        if error.code not in (errno.ENOENT, errno.ENOTDIR):
            raise error
        lineage = [each for each in folder.spot_lineage() if each is not self._overlay.root]
        if lineage and lineage[-1].spot is None:
            missing = lineage[:-1]
        else:
            missing = []
            for each in lineage:
                if each.spot is None:
                    return
                found = await find(self._inner, self._overlay.server_path(each))
                if found is not None and found.mode & 0o170000 == 0o040000:
                    break
                missing.append(each)
            if not missing:
                raise error
            if missing[-1].spot is not None and missing[-1].home is not None:
                text = (
                    "another client removed or moved this folder; it was made again for our files"
                )
                self._journal.note(missing[-1].path(), text)
        for each in missing:
            self._journal.placed(each, None)
            self._journal.review(each)
