"""Locks in 9P2000.L, which here always cover the whole file.

diod calls flock(2) whatever range it is given, so unlocking or downgrading one range would silently
do the same to all. We therefore hold one lock on the whole file, as strong as the strongest that is
wanted. That may exclude more than was asked for, but is safe on every server.
"""

import errno
import functools
import os
import secrets
import socket
import struct
from collections.abc import Sequence

from ninep.fids import Fid
from ninep.messages import T
from ninep.records import U32, Reader, string
from smbfuse.vfs.backend import FLOCK_BYTE, FsError, LockLost, Range

SHARED, EXCLUSIVE, UNLOCKED = 0, 1, 2
_SUCCESS, _BLOCKED, _GRACE = 0, 1, 3
# The fields of Tlock: type, flags, start and length, where 0 is to the end. Tgetlock has no flags.
_LOCK = struct.Struct("<BIQQ")
_GETLOCK = struct.Struct("<BQQ")
_STATUS = struct.Struct("<B")


class WholeFileLock:
    def __init__(self) -> None:
        self.mode = UNLOCKED
        # True after a request that got no proper answer, so that `mode` may be wrong.
        self._is_in_doubt = False

    @functools.cached_property
    def _owner(self) -> bytes:
        """The proc_id, which tells this lock from all others, and a client name that resolves."""
        return U32.pack(secrets.randbits(31)) + string(os.fsencode(socket.gethostname()))

    async def _try(self, fid: Fid, mode: int) -> bool:
        self._is_in_doubt = True
        reply = await fid.ask(T.LOCK, _LOCK.pack(mode, 0, 0, 0) + self._owner)
        status = Reader(reply).number(_STATUS)
        if status not in (_SUCCESS, _BLOCKED, _GRACE):
            raise FsError(errno.ENOLCK)
        self._is_in_doubt = False
        return status == _SUCCESS

    async def set(self, fid: Fid, wanted: Sequence[Range]) -> None:
        mode = max((EXCLUSIVE if lock.exclusive else SHARED for lock in wanted), default=UNLOCKED)
        if mode == self.mode and not self._is_in_doubt:
            return
        if await self._try(fid, mode):
            self.mode = mode
            return
        # flock(2) lets go of the shared lock before it tries for the exclusive one.
        if self.mode != UNLOCKED and not await self._try(fid, self.mode):
            self.mode = UNLOCKED
            raise LockLost
        raise FsError(errno.EAGAIN)

    async def find_conflict(self, fid: Fid, wanted: Range) -> Range | None:
        mode = EXCLUSIVE if wanted.exclusive else SHARED
        if self.mode != UNLOCKED:
            # diod would test by converting the lock, and might lose it. Others can at most share.
            return None
        reply = await fid.ask(T.GETLOCK, _GETLOCK.pack(mode, 0, 0) + self._owner)
        held = Reader(reply).number(_STATUS)
        if held == UNLOCKED:
            return None
        # nfs-ganesha only echoes the question, so a reported conflict is confirmed by trying.
        if await self._try(fid, mode):
            await self._try(fid, UNLOCKED)
            return None
        return Range(0, FLOCK_BYTE, held == EXCLUSIVE)
