"""Tunes trio's clock, the garbage collector and malloc for a long-running file system daemon."""

import ctypes
import functools
import gc
import time
from collections.abc import Awaitable, Callable

import trio

# These are parameters of mallopt(3).
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_COLLECT_SECONDS = 30.0
# An idle daemon gains fewer objects than this in one period, and then skips the collection.
_FEW_OBJECTS = 500


_now = functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)


class _PlainClock(trio.abc.Clock):
    current_time = staticmethod(_now)

    def start_clock(self) -> None:
        pass

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - _now()


def run_on_plain_clock(main: Callable[[], Awaitable[None]]) -> None:
    """Run `main` in trio, with `trio.current_time` replaced by CLOCK_BOOTTIME.

    That clock goes on during a suspend, so that nothing cached seems fresh after one.

    trio's own function is four calls deep, and handling one small file reads the time about thirty
    times. trio is given the same clock, so that its deadlines agree with our readings.
    """
    vars(trio)["current_time"] = _now
    trio.run(main, clock=_PlainClock())


def tune_process() -> None:
    """Call this once the mount is up, when the objects that start-up has made all exist."""
    # Inodes are many and live long. At the default thresholds the collector would scan them again
    # and again, and stall every walk of a large tree.
    gc.freeze()
    gc.set_threshold(50_000, 8, 100)
    # By default glibc returns each freed 1 MiB buffer to the kernel, and then pays page faults for
    # the next one. These thresholds keep such buffers on the heap.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 24 << 20)


async def collect_garbage_periodically() -> None:
    """Free the memory that the collector's own thresholds would leave in use.

    The collector is triggered by the number of new objects, and not by their size. A failed request
    leaves only a few objects in a reference cycle, through its traceback, but those hold all of its
    data.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while True:
        await trio.sleep(_COLLECT_SECONDS)
        gained, *collections = gc.get_count()
        if gained > _FEW_OBJECTS or any(collections):
            gc.collect()
            # Unless it is asked, glibc returns only the top of its heap, and not the gaps in it.
            if trim:
                trim(ctypes.c_size_t(0))
