"""Opens and reads a file on a guess, and revalidates what has been paid for once it is too old."""

import math

import trio

from smbfuse.vfs.backend import Access, Buffer
from smbfuse.vfs.data.content import Content
from smbfuse.vfs.data.handle import Handle
from smbfuse.vfs.data.idle import Guess, Idle, Prefetched, telling_stamp
from smbfuse.vfs.data.reaching import Reaching
from smbfuse.vfs.data.readahead import ReadAhead, ReadBudget
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import stamp

# A guess keeps its handle this long. Its lease is what shows that no other client has written.
_KEPT_SECONDS = 5.0
# One that can be revalidated is, once this much of its life is over: a program needs the rest.
_RIPE = 0.75
_PATIENCE = 1.0


class Prefetching:
    def __init__(self, nodes: Nodes, reaching: Reaching) -> None:
        self._context, self._vouching = nodes.context, nodes.vouching
        self._capabilities = self._context.backend.capabilities
        self._timeout = self._context.settings.file_timeout
        self._reaching = reaching
        self._budget = ReadBudget()

    def may_idle(self, handle: Handle) -> bool:
        return handle.file.leased or not self._capabilities.opens_block_others

    def read_ahead_for(self, content: Content, handle: Handle, head: Buffer | None) -> ReadAhead:
        """Its data lasts as long as the attributes do, where those show every change."""
        is_telling = not self._capabilities.times_freeze and telling_stamp(content.node.attr)
        lifetime = math.inf if is_telling else self._timeout
        read_ahead = ReadAhead(self._context, self._budget, handle, content.read_now, lifetime)
        read_ahead.seed(head or b"")
        return read_ahead

    async def fetch(self, content: Content, access: Access, guess: Guess) -> int | None:
        """Returns the bytes that came with the open; None if the guess could not be kept."""
        node, asked = content.node, self._context.table.tick()
        listed = stamp(node.attr)
        if content.idle is None:
            handle, head = await self._reaching.open(content, access)
            head = head if access.head or content.dirty else b""
            moved = len(head or b"")
        else:
            handle, head = await content.while_opening(self.reopen(content, access))
            head, moved = head or b"", 0
        read_ahead = self.read_ahead_for(content, handle, head)
        if head is None or content.idle or handle.file.stream or not self.may_idle(handle):
            read_ahead.guess(0, guess.on_waste)
            read_ahead.clear()
            handle.release()
            return None
        self._vouching.note_reached(node, asked)
        # One that has changed since it was listed is being written, whatever the clocks say.
        may_linger = stamp(node.attr) == listed and not handle.file.blocks_folder_renames
        telling = telling_stamp(node.attr) if may_linger else None
        life = min(self._timeout, _KEPT_SECONDS)
        fresh_until = handle.opened_at + life * (_RIPE if telling else 1)
        expires_at = handle.opened_at + (_KEPT_SECONDS if telling else life)
        content.keep(Idle(handle, expires_at, Prefetched(guess, read_ahead, fresh_until, telling)))
        read_ahead.guess(min(guess.size, node.attr.size), guess.on_waste)
        return moved

    async def reopen(self, content: Content, access: Access) -> tuple[Handle, Buffer | None]:
        """Replace the file's prefetched handle. Returns the old data too, if it is still good."""
        idle, node, edition = content.take_idle(), content.node, content.edition
        assert idle is not None and idle.prefetched is not None
        read_ahead, paid, is_good = idle.prefetched.read_ahead, b"", False
        try:
            try:
                with trio.move_on_after(_PATIENCE):
                    await read_ahead.come_to_rest()
            finally:
                paid, was_guarded = read_ahead.salvage(), self.may_idle(idle.handle)
                idle.handle.release()
            if self._capabilities.times_freeze:
                with trio.move_on_after(_PATIENCE) as patience:
                    await content.await_no_handles()
                was_guarded &= not patience.cancelled_caught
            asked = self._context.table.tick()
            handle, _ = await self._reaching.open(content, access._replace(head=0))
            is_alone = was_guarded and content.handles == [handle] and self.may_idle(handle)
            is_unchanged = content.edition == edition and stamp(node.attr) == idle.prefetched.stamp
            is_good = is_alone and is_unchanged and node.heard >= asked
            return handle, paid if is_good else None
        finally:
            if not is_good:
                self._context.statistics.wasted_bytes += len(paid)
                idle.prefetched.guess.on_waste(len(paid))
