"""The server's open handles for each node of the journal, which programs and flushes share.

A program's open does not always have a handle, since its file may exist only in the journal. And a
flush needs one after the program has closed the file. So handles are opened on demand, lent to
whoever needs that access, and closed once nobody does.
"""

import contextlib
import errno
from collections.abc import AsyncIterator

from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Access, Attr, Backend, Changes, File, FsError, same_file
from smbfuse.vfs.signal import Signal


class ServerHandle:
    """One open file on the server, and what we know of its health."""

    __slots__ = ("access", "file", "is_broken", "is_locked", "reconnects", "users", "was_cut_off")

    def __init__(self, file: File, access: Access) -> None:
        self.file, self.access = file, access
        self.users = 0
        # The connection's count of reconnects when the handle's locks were last known to hold.
        self.reconnects = 0
        # A broken handle has failed, or leads to a file that is no longer the node's.
        self.is_locked = self.is_broken = False
        # A write through it has failed midway, and it has been given no mtime since.
        self.was_cut_off = False

    def serves(self, access: Access) -> bool:
        return self.access.read >= access.read and self.access.write >= access.write


class RemoteFileGone(FsError):
    """The node's remote path leads to another file, or to none."""

    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "another client has removed or replaced it")


class HandlePool:
    def __init__(self, inner: Backend, journal: Journal) -> None:
        self._inner = inner
        self._overlay = journal.overlay
        self._of: dict[Node, list[ServerHandle]] = {}
        # Each open of a program keeps to one handle, which holds its locks.
        self._owned: dict[object, ServerHandle] = {}
        self._closing: dict[Node, int] = {}
        self._closed = Signal()

    def __len__(self) -> int:
        return len(self._of)

    def add(self, node: Node, file: File, access: Access) -> ServerHandle:
        """Take over a new handle, and give it to the node's opens that lack a working one."""
        self._of.setdefault(node, []).append(handle := ServerHandle(file, access))
        for key, wanted in node.opens.items():
            old = self._owned.get(key)
            if (old is None or (old.is_broken and not old.is_locked)) and handle.serves(wanted):
                self._owned[key] = handle
        return handle

    def owned_by(self, key: object) -> ServerHandle | None:
        return self._owned.get(key)

    def disown(self, key: object) -> None:
        self._owned.pop(key, None)

    def has_any(self, node: Node) -> bool:
        return any(not each.is_broken for each in self._of.get(node, ()))

    def is_locked(self, node: Node) -> bool:
        return any(each.is_locked and not each.is_broken for each in self._of.get(node, ()))

    async def check_locks(self, node: Node) -> None:
        """Fail if a lock on the file has been lost, as a write must even though it only goes to the
        journal.

        Only the server's handle can tell, so it is asked after any trouble with the connection.
        """
        for handle in [each for each in self._of.get(node, ()) if each.is_locked]:
            link = self._inner.status()
            if handle.is_broken or not link.connected or link.reconnects != handle.reconnects:
                await handle.file.stat()
                handle.reconnects = link.reconnects

    async def finish_cut_off(self, node: Node, mtime: int) -> None:
        """Set the mtime through each handle whose write has failed.

        On SMB, closing such a handle would otherwise move the mtime again, which would pass for
        another client's change.
        """
        for handle in [each for each in self._of.get(node, ()) if each.was_cut_off]:
            handle.users += 1
            try:
                await handle.file.change(Changes(mtime=mtime))
            except FsError:
                if not self._inner.status().connected:
                    raise
            finally:
                handle.users -= 1
            handle.was_cut_off = False

    async def drop_locked(self, node: Node) -> None:
        """Close the handles that hold locks. The opens that had them get others when needed."""
        for handle in self._of.get(node, ()):
            if handle.is_locked:
                handle.is_locked, handle.is_broken = False, True
                self._owned = {key: own for key, own in self._owned.items() if own is not handle}
        await self.trim(node)

    def abandon(self, node: Node) -> None:
        """Stop lending the node's handles, because their file is no longer the node's."""
        for handle in self._of.get(node, ()):
            handle.is_broken, handle.was_cut_off = True, False
        for key in node.opens:
            if (own := self._owned.get(key)) is not None and not own.is_locked:
                del self._owned[key]

    @contextlib.asynccontextmanager
    async def using(
        self, node: Node, access: Access, key: object = None
    ) -> AsyncIterator[ServerHandle]:
        """Lend a handle with this access to the open `key`, or to a flush if there is no key.

        A handle that holds locks is preferred. Where locks are mandatory, the server refuses I/O
        through any other.
        """
        handle = self._owned.get(key)
        if handle is None or not handle.serves(access):
            fit = [h for h in self._of.get(node, ()) if h.serves(access) and not h.is_broken]
            handle = max(fit, key=lambda each: each.is_locked) if fit else None
        handle = handle or await self._open(node, access)
        if key in node.opens and handle.serves(node.opens[key]):
            self._owned.setdefault(key, handle)
        handle.users += 1
        try:
            yield handle
        finally:
            handle.users -= 1

    async def open_for_programs(self, node: Node) -> None:
        """Give a handle to each open that has so far needed none, because the journal had the data.

        Only a handle keeps the file within a program's reach if another client takes its name.
        """
        for key, access in list(node.opens.items()):
            if key not in self._owned:
                with contextlib.suppress(FsError):
                    async with self.using(node, access, key):
                        pass

    async def _open(self, node: Node, access: Access) -> ServerHandle:
        """Open the node by its remote path, and make sure that it is the file that we last saw
        there.
        """
        lease_key = max((each.lease_key for each in node.opens.values()), default=0)
        access = Access(access.read, access.write, append=access.append, lease_key=lease_key)
        try:
            async with self._overlay.lock_paths(node):
                file, attr = await self._open_despite_mode(node, access)
        except FsError as error:
            is_gone = error.code in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
            raise RemoteFileGone if is_gone else error from None
        if node.seen is None or not same_file(node.seen, attr):
            await file.close()
            raise RemoteFileGone
        return self.add(node, file, access)

    async def _open_despite_mode(self, node: Node, access: Access) -> tuple[File, Attr]:
        """Open the file, and lift its permissions for that moment if they are in the way.

        A program may go on writing to a file that it has made read-only, and those writes have to
        be flushed.
        """
        inner, path, seen = self._inner, self._overlay.server_path(node), node.seen
        try:
            return (await inner.open(path, access))[:2]
        except FsError as error:
            needed = 0o200 * access.write | 0o400 * access.read
            if error.code != errno.EACCES or seen is None or seen.mode & needed == needed:
                raise
            if not same_file(seen, await inner.stat(path)):
                raise RemoteFileGone from None
        await inner.change(path, Changes(mode=seen.mode & 0o7777 | needed))
        try:
            return (await inner.open(path, access))[:2]
        finally:
            await inner.change(path, Changes(mode=seen.mode & 0o7777))

    async def trim(self, node: Node) -> Attr | None:
        """Close the node's handles that nobody needs, and return the attributes from the last
        close.
        """
        owned = [self._owned.get(key) for key in node.opens]
        # Only a handle can follow a log that is rotated before its last lines are flushed.
        appends = node.patch is not None and node.patch.only_appends and node.error is None
        # A file that is removed while it is being flushed still has its pieces, which are not sent.
        appends &= node.local is not None or node.attempt is not None
        attr = None
        for handle in list(self._of.get(node, ())):
            is_wanted = (
                appends and handle.access.write and not (handle.is_broken or handle.is_locked)
            )
            if handle.users or handle in owned or is_wanted or handle not in self._of.get(node, ()):
                continue
            self._of[node].remove(handle)
            if not self._of[node]:
                del self._of[node]
            self._closing[node] = self._closing.get(node, 0) + 1
            try:
                with contextlib.suppress(FsError):
                    attr = await handle.file.close()
            finally:
                if others := self._closing.pop(node) - 1:
                    self._closing[node] = others
                self._closed.notify()
        return attr

    async def await_closes(self, node: Node) -> None:
        """Close the handles that nobody needs, and wait for closes that other tasks have begun.

        On SMB an open file is in the way of its own removal, and shows old times.
        """
        await self.trim(node)
        while node in self._closing:
            await self._closed.wait()
