"""Another client got there first. Its work keeps the name, and ours goes beside it."""

import errno
import os
import stat
import time

from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.aliases import local_id
from smbfuse.backends.writeback.doubts import find
from smbfuse.backends.writeback.journal import Journal
from smbfuse.backends.writeback.node import Node, Place
from smbfuse.vfs.backend import Backend, FsError
from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.reserved_names import conflict_name, is_silly_name, plain_conflict_name

# What a git repository has at its top, whatever it is called.
_IN_A_REPOSITORY = ((b"HEAD", stat.S_IFREG), (b"objects", stat.S_IFDIR), (b"refs", stat.S_IFDIR))


class Conflicts:
    def __init__(self, inner: Backend, journal: Journal) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay

    async def is_for_programs(self, folder: Node) -> bool:
        """Whether programs read the names in this folder, and would trip over the usual name of
        a conflict copy: it is within a hidden folder or a bare repository."""

        async def has(above: Node, name: bytes, kind: int) -> bool:
            if (node := above.homes.get(name)) is not None:
                return stat.S_IFMT(node.attr.mode) == kind
            try:
                found = await self._inner.stat((*self._overlay.server_path(above), name))
            except FsError as error:
                if error.code == errno.EIO:
                    raise
                return False
            return stat.S_IFMT(found.mode) == kind

        async def is_repository(above: Node) -> bool:
            return all(await gather(lambda each: has(above, *each), _IN_A_REPOSITORY))

        if any(name.startswith(b".") for name in folder.path()):
            return True
        return any(await gather(is_repository, list(folder.home_lineage())))

    async def step_beside(self, node: Node, place: Place, what: str) -> None:
        """Unless a program has moved it on from `place` meanwhile."""
        self._step_beside(node, place, what, await self.is_for_programs(place.folder))

    def _step_beside(self, node: Node, place: Place, what: str, is_for_programs: bool) -> None:
        if node.home != place:
            return
        path, folder = node.path(), place.folder
        moment = time.strftime("%Y-%m-%d %H%M%S")
        name_for = plain_conflict_name if is_for_programs else conflict_name
        while True:
            name = name_for(place.name, f"{moment} {os.urandom(2).hex()}")
            if not any(names.like(name) for names in (folder.homes, folder.spots, folder.aims)):
                break
        replaced = folder.spots.get(place.name)
        self._journal.send_home(node, Place(folder, name))
        if replaced is not None and replaced.is_replaced and replaced.home is None:
            self._journal.give_up(replaced)
        if not is_silly_name(place.name):
            self._journal.outdate_opens(node)
            self._journal.note(path, f"another client {what}; ours is {os.fsdecode(name)!r}")

    def leave(self, node: Node, what: str, ours: str) -> None:
        self._journal.note(node.path(), f"another client {what}, so it was not {ours}")
        self._journal.give_up(node)

    def part_from_theirs(self, node: Node, what: str, is_for_programs: bool) -> None:
        """Our data is to go into a file of its own, which keeps the id that programs know."""
        spot, theirs = node.spot, node.seen
        assert spot is not None
        with self._overlay.pinned(spot.folder):
            self._journal.placed(node, None)
            if theirs is not None:
                self._journal.aliases.bind(theirs.file_id, local_id(self._overlay.new_number()))
            if node.home == spot:
                self._step_beside(node, spot, what, is_for_programs)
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
            # It is made again by the user whose file needs it.
            each.uid = caller_uid()
            self._journal.placed(each, None)
            self._journal.review(each)
