"""Keeps track of which open files share each lease, and answers the server's lease breaks.

A lease lets us cache a file for as long as no other client has it open. When one wants it, the
server sends a break and holds that client up until we answer. We then do this, in order:

1. Mark the file's handles as not leased, so that nothing new relies on the lease.
2. Let the file system send its cached writes and close its idle handles.
3. Wait for the requests that were already relying on the lease, such as an append.
4. Acknowledge the break, unless all the handles have been closed.
"""

import contextlib
import logging
import os
from typing import Protocol

import trio

from smbfuse.smb import messages
from smbfuse.smb.errors import SmbError
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Notices

log = logging.getLogger(__name__)


class LeaseHolder(Protocol):
    leased: bool
    # The 16 bytes under which the server knows the handle's lease, or empty.
    wire_key: bytes

    def void_lease(self) -> None: ...

    async def await_leased_work(self) -> None:
        """Wait for the requests that count on having the file to themselves."""


class Leases:
    """The file system gives each file a number. Its lease key is 8 random bytes and that number."""

    def __init__(self, notices: Notices, nursery: trio.Nursery) -> None:
        self._notices = notices
        self._nursery = nursery
        self._prefix = os.urandom(8)
        self._holders: dict[int, set[LeaseHolder]] = {}
        # The latest break of each lease that is being given up, or None if no answer is due.
        self._breaking: dict[bytes, tuple[Tree, messages.LeaseBreak] | None] = {}

    def add(self, number: int, holder: LeaseHolder) -> None:
        self._holders.setdefault(number, set()).add(holder)

    def remove(self, number: int, holder: LeaseHolder) -> None:
        holders = self._holders[number]
        holders.discard(holder)
        if not holders:
            del self._holders[number]

    def key(self, number: int) -> bytes:
        for holder in self._holders.get(number, ()):
            if holder.wire_key:
                return holder.wire_key
        return self._prefix + number.to_bytes(8, "little")

    def is_breaking(self, key: bytes) -> bool:
        return key in self._breaking

    def start_over(self) -> None:
        """Void all leases after a reconnect, and use new keys from now on.

        An open whose reply was lost may linger on the server as a durable handle. The next open of
        that file makes the server drop it, but only if it comes under a different key.
        """
        self._prefix = os.urandom(8)
        for holders in self._holders.values():
            for holder in holders:
                holder.void_lease()

    def on_break(self, tree: Tree, notice: messages.Break) -> None:
        if isinstance(notice, messages.OplockBreak):
            # We cache nothing under an oplock, so its break can be acknowledged at once.
            tree.post(messages.oplock_ack(notice.handle))
        else:
            self._give_up(notice.key, (tree, notice))

    def surrender(self, key: bytes) -> None:
        """Give up a lease without a break, because we are parking its handles for a rename."""
        if key not in self._breaking:
            self._give_up(key, None)

    def _give_up(self, key: bytes, cause: tuple[Tree, messages.LeaseBreak] | None) -> None:
        number = int.from_bytes(key[8:], "little")
        if number not in self._holders:
            return
        for holder in self._holders[number]:
            holder.void_lease()
        if key not in self._breaking:
            self._nursery.start_soon(self._answer, number, key)
        self._breaking[key] = cause

    async def _answer(self, number: int, key: bytes) -> None:
        try:
            await self._notices.lease_broken(number)
        except Exception:
            log.exception("failed to give up a lease")
        for holder in list(self._holders.get(number, ())):
            await holder.await_leased_work()
        if cause := self._breaking.pop(key):
            tree, notice = cause
            if notice.needs_ack and number in self._holders:
                # The reply is awaited, so that this is sent again if the session has expired.
                with contextlib.suppress(SmbError):
                    await tree.call((messages.lease_ack(key, notice.new_state),), urgent=True)
