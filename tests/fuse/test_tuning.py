"""The periodic garbage collection of the daemon."""

import gc
import weakref

import trio

from smbfuse.fuse.tuning import collect_garbage_periodically


class Request:
    def __init__(self):
        self.failure = ConnectionError(self)


async def test_failed_requests_are_freed_though_they_are_few(autojump_clock, nursery):
    nursery.start_soon(collect_garbage_periodically)
    gc.disable()
    try:
        left = weakref.WeakSet(Request() for _ in range(1000))
        assert left
        await trio.sleep(31)
        assert not left
    finally:
        gc.enable()
