"""Settings of the whole process that suit a file system daemon."""

import ctypes
import gc
import time
from collections.abc import Awaitable, Callable

import trio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_COLLECT_SECONDS = 30.0
# An idle daemon gains fewer objects than this between two sweeps.
_FEW_OBJECTS = 500


class _PlainClock(trio.abc.Clock):
    current_time = staticmethod(time.monotonic)

    def start_clock(self) -> None:
        pass

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - time.monotonic()


def run_on_plain_clock(main: Callable[[], Awaitable[None]]) -> None:
    """trio's way to its own clock is four calls deep, and a small file takes thirty looks at it."""
    vars(trio)["current_time"] = time.monotonic
    trio.run(main, clock=_PlainClock())


def tune_process() -> None:
    # Inodes are many and live long; collecting them over and over would stall every walk.
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    # By default glibc returns each 1 MiB buffer to the kernel, and faults the next one in anew.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 24 << 20)


async def collect_garbage_periodically() -> None:
    """The collector counts objects, not bytes. A failed request leaves only a few in a cycle,
    through its traceback, but they hold all of its data."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while True:
        await trio.sleep(_COLLECT_SECONDS)
        gained, *collections = gc.get_count()
        if gained > _FEW_OBJECTS or any(collections):
            gc.collect()
            # By itself glibc gives back only the top of its heap, not the gaps in it.
            if trim:
                trim(ctypes.c_size_t(0))
