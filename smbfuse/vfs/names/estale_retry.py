"""Makes the kernel's one retry of an open succeed.

When an open fails with ESTALE, the kernel looks the name up and opens it again, but only once.
Against another client that keeps saving a file by rename, that is not enough:

1. An open finds that the file has been replaced, and fails with ESTALE.
2. The kernel looks the name up, and gets the new inode.
3. The other client replaces the file again.
4. The second open fails too, and the program sees ESTALE for a name that always existed.

So we remember which thread was refused in step 1. When its lookup arrives in step 2 we open the
file at once, answer with that file's inode, and keep the descriptor for the open that follows.
"""

import errno
import os
import stat
from typing import NamedTuple

import trio

from smbfuse.vfs.backend import Changes, FsError
from smbfuse.vfs.caller import caller_pid
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.open_by_path import PathOpener
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.data.read_profile import ReadProfile
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.names.lookups import Found, Lookups
from smbfuse.vfs.names.metadata import Metadata
from smbfuse.vfs.nodes.inode import Inode

# A retry is forgotten after this long, since a thread that was killed sends no further request.
_LIFETIME_SECONDS = 2.0
_MAX_ATTEMPTS = 8


class _Retry(NamedTuple):
    """What we know of a thread whose open has just failed with ESTALE."""

    name: bytes
    flags: int
    expires_at: float
    # The file that was opened during its lookup, or None before that.
    opened: OpenFile | None


class EstaleRetry:
    def __init__(
        self, registry: FileRegistry, path_opener: PathOpener, opener: Opener, lookups: Lookups,
        metadata: Metadata,
    ) -> None:  # fmt: skip
        self._registry = registry
        self._path_opener = path_opener
        self._opener = opener
        self._lookups = lookups
        self._metadata = metadata
        self._by_thread: dict[int, _Retry] = {}

    async def open(self, node: Inode, flags: int, profile: ReadProfile | None) -> OpenFile:
        """Answer the kernel's open, with the file from its lookup if this is a retry."""
        retry, name = self._by_thread.pop(caller_pid(), None), node.name
        if retry is not None and retry.opened is not None:
            if retry.opened.node is node and retry.flags == flags:
                return await self._finish(retry.opened, flags)
            self._discard(retry.opened)
        try:
            return await self._opener.open(node, flags, profile)
        except FsError as error:
            if error.code == errno.ESTALE and retry is None:
                self._expect(name, flags)
            raise

    async def find(self, parent: Inode, name: bytes) -> Found:
        """Answer the kernel's lookup. If that is part of a retry, open the file as well."""
        retry = self._by_thread.get(caller_pid()) if self._by_thread else None
        if retry is None or retry.name != name:
            return await self._lookups.find(parent, name)
        del self._by_thread[caller_pid()]
        # The kernel sends two lookups if the first shows another inode than it had.
        opened = retry.opened or await self._open_by_name(parent, name, retry.flags)
        if opened is None:
            found = await self._lookups.find(parent, name)
            if found.node is not None and not stat.S_ISREG(found.node.attr.mode):
                # A folder or a symlink on the way may have the same name as the file.
                self._expect(name, retry.flags)
            return found
        self._expect(name, retry.flags, opened)
        return Found(opened.node, 0.0, name)

    def _expect(self, name: bytes, flags: int, opened: OpenFile | None = None) -> None:
        """Remember that the calling thread is about to look `name` up, or to open it."""
        # Threads outside our PID namespace all have the id 0, so this may displace another's retry.
        if (other := self._by_thread.get(caller_pid())) is not None and other.opened is not None:
            self._discard(other.opened)
        self._by_thread[caller_pid()] = _Retry(
            name, flags, trio.current_time() + _LIFETIME_SECONDS, opened
        )

    async def _open_by_name(self, parent: Inode, name: bytes, flags: int) -> OpenFile | None:
        """Open whichever regular file has the name now. It is not truncated, because the kernel has
        yet to check the caller's permissions."""
        results: list[OpenFile] = []

        def take(state: FileState, handle: SharedHandle) -> None:
            results.append(self._opener.register(state, handle, flags))

        for _ in range(_MAX_ATTEMPTS):
            node = (await self._lookups.find(parent, name)).node
            if node is None:
                break
            with self._registry.holding(node) as state:
                if not stat.S_ISREG(node.attr.mode):
                    break
                access = self._opener.access_for(flags, state)._replace(truncate=False)
                try:
                    # If the file has just been replaced, `open` itself gives `take` the new one.
                    take(state, (await self._path_opener.open(state, access, take))[0])
                except FsError as error:
                    # The kernel's open, which comes next, will report any other error.
                    if error.code != errno.ESTALE:
                        break
            if results:
                return results[0]
        return None

    async def _finish(self, opened: OpenFile, flags: int) -> OpenFile:
        """Do the truncation that `_open_by_name` had to leave out."""
        if flags & os.O_TRUNC and not opened.handle.file.stream:
            try:
                await self._metadata.change(opened.node, Changes(size=0), opened)
            except BaseException:
                self._discard(opened)
                raise
        return opened

    def _discard(self, opened: OpenFile) -> None:
        # We have noted the kernel's old pages as dropped, but only the reply to an open drops them.
        opened.state.invalidate_data()
        self._opener.release(opened)

    def sweep(self, now: float) -> None:
        """Forget the retries that never came, and close their files."""
        for thread, retry in list(self._by_thread.items()):
            if retry.expires_at <= now:
                del self._by_thread[thread]
                if retry.opened is not None:
                    self._discard(retry.opened)
