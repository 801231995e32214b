"""Opens and reads a file before any program asks for it. The `prefetch` package says which.

The handle stays open with the data, so that the program's open needs no request at all. Like any
cached data, that is good only for `actimeo`. A slow program would then have every file fetched
twice. So older data is revalidated instead: the file is opened again, and if it is unchanged the
bytes that have already crossed the link are used.
"""

import math

import trio

from smbfuse.vfs.backend import Access, Buffer
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.idle import IdleHandle, Prefetched, PrefetchRequest, reliable_stamp
from smbfuse.vfs.data.open_by_path import PathOpener
from smbfuse.vfs.data.readahead import ReadAhead, ReadBudget
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import stamp

# A prefetched handle is kept for this long. Its lease shows that no other client has written.
# Some servers deny another mount's rename of the folder meanwhile, so the retries in
# backends/smb/common/mutations.py have to last longer than this.
_KEPT_SECONDS = 5.0
# Data is revalidated after this share of its lifetime, to leave a program time to read it.
_REVALIDATE_AFTER = 0.75
_WAIT_SECONDS = 1.0


class SpeculativeOpener:
    def __init__(self, nodes: Nodes, path_opener: PathOpener) -> None:
        self._context, self._revalidator = nodes.context, nodes.revalidator
        self._capabilities = self._context.backend.capabilities
        self._timeout = self._context.settings.file_timeout
        self._path_opener = path_opener
        self._budget = ReadBudget()

    def may_idle(self, handle: SharedHandle) -> bool:
        """Return whether the handle can stay open without getting in another request's way."""
        if self._context.shortage.is_ongoing:
            return False
        return handle.file.leased or not self._capabilities.opens_block_others

    def read_ahead_for(
        self, state: FileState, handle: SharedHandle, head: Buffer | None
    ) -> ReadAhead:
        """Make the read-ahead for a handle. If the attributes are sure to show every change, its
        data is good until they do. Otherwise it expires after `actimeo`."""
        is_reliable = not self._capabilities.times_freeze and reliable_stamp(state.node.attr)
        lifetime = math.inf if is_reliable else self._timeout
        is_cacheable = self._capabilities.is_cached is not None and not handle.access.write
        read_ahead = ReadAhead(
            self._context, self._budget, handle, state.read_now, lifetime,
            state.read_cached if is_cacheable else None,
        )  # fmt: skip
        read_ahead.seed(head or b"")
        return read_ahead

    async def fetch(self, state: FileState, access: Access, request: PrefetchRequest) -> int | None:
        """Prefetch a file, or renew its prefetch. Return the number of bytes that came with the
        open, or None if the handle could not be kept."""
        node, asked = state.node, self._context.table.tick()
        listed = stamp(node.attr)
        if state.idle is None:
            handle, head = await self._path_opener.open(state, access)
            head = head if access.head or state.dirty else b""
            moved = len(head or b"")
        else:
            with state.reopening():
                handle, head = await self.reopen(state, access)
            head, moved = head or b"", 0
        read_ahead = self.read_ahead_for(state, handle, head)
        if head is None or state.idle or handle.file.stream or not self.may_idle(handle):
            read_ahead.prefetch(0, request.on_waste)
            read_ahead.clear()
            handle.release()
            return None
        self._revalidator.note_opened(node, asked)
        # A file that has changed since it was listed is being written, whatever its times say.
        may_linger = stamp(node.attr) == listed and not handle.file.blocks_folder_renames
        reliable = reliable_stamp(node.attr) if may_linger else None
        life = min(self._timeout, _KEPT_SECONDS)
        fresh_until = handle.opened_at + life * (_REVALIDATE_AFTER if reliable else 1)
        expires_at = handle.opened_at + (_KEPT_SECONDS if reliable else life)
        state.keep(
            IdleHandle(handle, expires_at, Prefetched(request, read_ahead, fresh_until, reliable))
        )
        read_ahead.prefetch(min(request.size, node.attr.size), request.on_waste)
        return moved

    async def reopen(self, state: FileState, access: Access) -> tuple[SharedHandle, Buffer | None]:
        """Replace the prefetched handle with a new one. Return the old data too, if the file has
        not changed."""
        idle, node, generation = state.take_idle(), state.node, state.generation
        assert idle is not None and idle.prefetched is not None
        read_ahead, fetched, is_good = idle.prefetched.read_ahead, b"", False
        try:
            try:
                with trio.move_on_after(_WAIT_SECONDS):
                    await read_ahead.stop_and_wait()
            finally:
                fetched, was_guarded = read_ahead.salvage(), self.may_idle(idle.handle)
                idle.handle.release()
            # Such a server shows the true times only once all our handles are closed.
            if self._capabilities.times_freeze:
                with trio.move_on_after(_WAIT_SECONDS) as timeout:
                    await state.await_no_handles()
                was_guarded &= not timeout.cancelled_caught
            asked = self._context.table.tick()
            handle, _ = await self._path_opener.open(state, access._replace(head=0))
            is_alone = was_guarded and state.handles == [handle] and self.may_idle(handle)
            is_unchanged = (
                state.generation == generation and stamp(node.attr) == idle.prefetched.stamp
            )
            is_good = is_alone and is_unchanged and node.fetched_tick >= asked
            return handle, fetched if is_good else None
        finally:
            if not is_good:
                self._context.statistics.wasted_bytes += len(fetched)
                idle.prefetched.request.on_waste(len(fetched))
