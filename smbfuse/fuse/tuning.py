"""Settings of the whole process that suit a file system daemon."""

import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    # Inodes are many and live long; collecting them over and over would stall every walk.
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    # By default glibc returns each 1 MiB buffer to the kernel, and faults the next one in anew.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 24 << 20)
