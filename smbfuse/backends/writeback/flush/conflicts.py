"""What a flush does when another client has changed the same file or name first.

Their work always keeps the name. If we have data of our own, it goes beside theirs as a conflict
copy. If we only meant to rename or remove the file, our change is dropped. Each conflict leaves a
note in the journal, which `smbfuse sync` shows to the user.

The argument `what` completes the words "another client ..." in that note.
"""

import errno
import os
import stat
import time

from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.flush.in_doubt import find
from smbfuse.backends.writeback.model import sidecars
from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.stable_attrs import local_id
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.unsettled import COPY, NOTICE, REMOVAL
from smbfuse.vfs.backend import Attr, Backend, FsError, path_text
from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.reserved_names import conflict_name, is_silly_name, tool_safe_conflict_name

# What a git repository has at its top, whatever it is called.
_IN_A_REPOSITORY = ((b"HEAD", stat.S_IFREG), (b"objects", stat.S_IFDIR), (b"refs", stat.S_IFDIR))


class NameHeld(FsError):
    """The server will not make a name, and yet shows nothing under it.

    SMB does so for a removed file until its last close. That is no conflict, since no other file
    would keep the name. Our change waits, like any that the server refuses.
    """

    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "another client still has the removed file open")


class FileLocked(FsError):
    """Writes that were made offline must wait, since another client is using the file."""

    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "another client has the file locked")


class Conflicts:
    def __init__(self, inner: Backend, journal: Journal) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay

    async def is_for_programs(self, folder: Node) -> bool:
        """Whether the folder lies within a hidden folder or a bare git repository.

        Programs read the names there, and would trip over the spaces and the suffix in the usual
        name of a conflict copy.
        """

        async def has(above: Node, name: bytes, kind: int) -> bool:
            if (node := above.local_names.get(name)) is not None:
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
        return any(await gather(is_repository, list(folder.local_lineage())))

    async def holder_of(self, place: Place) -> Attr | None:
        """Return the file under a name that the server has called taken, or None if we may not look
        at it. Raise `NameHeld` if there is no such file."""
        try:
            found = await find(self._inner, self._overlay.path_of(place))
        except FsError as error:
            if error.code != errno.EACCES:
                raise
            return None
        if found is None:
            raise NameHeld
        return found

    async def make_conflict_copy(self, node: Node, place: Place, what: str) -> None:
        """Give the node the local name of a conflict copy, unless a program has moved it from
        `place`.

        A later pass of the flush puts it there on the server.
        """
        self._make_conflict_copy(node, place, what, await self.is_for_programs(place.folder))

    def _make_conflict_copy(
        self, node: Node, place: Place, what: str, is_for_programs: bool, is_partial: bool = False
    ) -> None:
        if node.local != place:
            return
        path, folder = node.path(), place.folder
        moment = time.strftime("%Y-%m-%d %H%M%S")
        name_for = tool_safe_conflict_name if is_for_programs else conflict_name
        while True:
            name = name_for(place.name, f"{moment} {os.urandom(2).hex()}")
            if not folder.has_name_like(name):
                break
        self._redirect(node, place, name)
        for suffix in () if node.is_folder else sidecars.SUFFIXES:
            sidecar = folder.local_names.get(place.name + suffix)
            if sidecar and sidecar.local and sidecar.is_pending and not sidecar.is_folder:
                self._redirect(sidecar, sidecar.local, name + suffix)
        if not is_silly_name(place.name):
            self._journal.note(
                path, f"another client {what}; ours is {os.fsdecode(name)!r}", kind=COPY,
                copy=path_text(node.path()), is_partial=is_partial or node.has_lost_data,
            )  # fmt: skip

    def _redirect(self, node: Node, place: Place, name: bytes) -> None:
        replaced = place.folder.remote_names.get(place.name)
        # A save that removes the old file, and passes its ACL on, replaces it just as well.
        is_saved_over = node.owner.acl_from == place.name
        # Our version of a private file must be as private.
        node.note_acl_from(place.name if stat.S_ISREG(node.attr.mode) else b"")
        self._journal.redirect(node, Place(place.folder, name))
        if replaced and (replaced.is_replaced or (is_saved_over and replaced.local is None)):
            self._journal.give_up(replaced)
        if not is_silly_name(place.name):
            self._journal.outdate_opens(node)

    def drop_ours(self, node: Node, what: str, ours: str) -> None:
        """Give up our change. `ours` says what was not done to the file, such as "renamed"."""
        path, kind = node.path(), NOTICE
        if ours == "removed" and node.remote is not None:
            path = (*node.remote.folder.path(), node.remote.name)
            # If we have used the name again, that file gets a conflict of its own. An offer to
            # remove what has the name could then hit ours.
            kind = REMOVAL if self._overlay.at(path) is None else NOTICE
        self._journal.note(path, f"another client {what}, so it was not {ours}", kind=kind)
        self._journal.give_up(node)

    def split_from_theirs(
        self, node: Node, what: str, is_for_programs: bool, *, is_fragment: bool = False
    ) -> None:
        """Cut the node's tie to the server's file, so that our data goes into a file of its own.

        Ours keeps the id that programs know, so theirs is shown with a new one. If a program has
        renamed ours, it keeps its new name, unless it is only a fragment. That must neither pass
        for the whole file nor replace another.
        """
        remote, theirs = node.remote, node.seen
        assert remote is not None
        with self._overlay.pinned(remote.folder):
            self._journal.record_remote(node, None)
            if theirs is not None:
                self._journal.stable_attrs.bind(
                    theirs.file_id, local_id(self._overlay.new_number())
                )
            if node.local is not None and (node.local == remote or is_fragment):
                self._make_conflict_copy(node, node.local, what, is_for_programs, is_fragment)
            elif node.local is not None:
                self._journal.note(
                    node.path(), f"another client {what} under its old name, which stays"
                )

    async def remake_folders(self, folder: Node, error: FsError) -> None:
        """Handle a request in `folder` that has failed, perhaps because another client removed the
        folder.

        Each missing folder on the way becomes pending, so that it is made again. If none is
        missing, `error` is raised.
        """
        if error.code not in (errno.ENOENT, errno.ENOTDIR):
            raise error
        lineage = [each for each in folder.remote_lineage() if each is not self._overlay.root]
        if lineage and lineage[-1].remote is None:
            # Another flush has already found a folder above missing.
            missing = lineage[:-1]
        else:
            missing = []
            for each in lineage:
                if each.remote is None:
                    return
                found = await find(self._inner, self._overlay.server_path(each))
                if found is not None and stat.S_ISDIR(found.mode):
                    break
                missing.append(each)
            if not missing:
                raise error
            if missing[-1].remote is not None and missing[-1].local is not None:
                text = (
                    "another client removed or moved this folder; it was made again for our files"
                )
                self._journal.note(missing[-1].path(), text)
        for each in missing:
            # It is made again by the user whose file needs it.
            each.uid, each.has_gone_missing = caller_uid(), True
            self._journal.record_remote(each, None)
            self._journal.review(each)
