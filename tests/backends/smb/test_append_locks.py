"""How long appends wait for a lock that is never granted, as when a lost session holds it."""

import contextlib
import errno

import trio

from smbfuse.backends.smb.common.appending import AppendLocks
from smbfuse.smb.errors import StatusError
from smbfuse.smb.status import Status
from tests.backends.smb.support import fails_with


class Taken:
    async def try_lock(self):
        raise StatusError(Status.LOCK_NOT_GRANTED)


async def append(locks, file):
    async with locks.take(file, Taken()):
        pass


async def seconds_until_refused(locks, file):
    began = trio.current_time()
    with fails_with(errno.EACCES):
        await append(locks, file)
    return trio.current_time() - began


async def test_the_appends_of_one_file_share_their_deadline(autojump_clock):
    locks = AppendLocks()
    assert 30 < await seconds_until_refused(locks, "log") < 31
    assert await seconds_until_refused(locks, "log") < 2
    assert await seconds_until_refused(locks, "other") > 30
    assert await seconds_until_refused(locks, "log") > 30


async def test_a_reconnect_does_not_put_the_deadline_off(autojump_clock):
    locks = AppendLocks()
    for _ in range(7):
        with contextlib.suppress(trio.TooSlowError), trio.fail_after(4):
            await append(locks, "log")
    assert await seconds_until_refused(locks, "log") < 3
