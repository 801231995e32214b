"""Finds out which inodes of the mount have inotify watches on them.

`notify` polls only the folders that some program is watching, but the kernel does not tell a FUSE
daemon about watches. They show only in /proc/PID/fdinfo, under each inotify descriptor, so a thread
scans for them there.

Scanning every process is costly, and a new watch should be found soon. So there are two kinds of
scan: a full one about once a second, and a quick one ten times as often, which covers only the
processes that are likely to add a watch. Both slow down if they take too much CPU time.
"""

import contextlib
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from smbfuse.vfs.watching.folder import Watch

_QUICK_SCAN_SECONDS, _FULL_SCAN_SECONDS = 0.1, 1.0
# A process is in the quick scans for this long after it appears or uses the mount.
_LIKELY_SECONDS = 1.5
# Each kind of scan aims to use no more than this share of one processor.
_CPU_SHARE = 0.02
_INOTIFY = "anon_inode:inotify"


def _processes() -> set[int]:
    return {int(name) for name in os.listdir("/proc") if name.isdigit()}


def _process_of(thread: int) -> int | None:
    with contextlib.suppress(OSError), open(f"/proc/{thread}/status", "rb") as status:
        if found := re.search(rb"\nTgid:\s*(\d+)", status.read()):
            return int(found[1])
    return None


def _threads_of(pid: int) -> frozenset[int]:
    with contextlib.suppress(OSError):
        return frozenset(map(int, os.listdir(f"/proc/{pid}/task")))
    return frozenset()


def _started_at(pid: int) -> int:
    """Return when the process started, in nanoseconds on the wall clock, or 0 if unknown."""
    with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as fields:
        ticks = int(fields.read().rpartition(b")")[2].split()[19])
        booted = time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
        return booted + ticks * 10**9 // os.sysconf("SC_CLK_TCK")
    return 0


class WatchScanner:
    """The thread that scans /proc for watches on the file system with the number `device`.

    It takes the ids of the threads that have used the mount out of `callers`. Whenever the watches
    change, it calls `report`, in its own thread, with all of them by inode number.
    """

    def __init__(
        self, device: int, callers: deque[int], report: Callable[[dict[int, Watch]], None]
    ) -> None:
        # fdinfo shows a device number in the kernel's internal encoding, and not in that of stat.
        kernel_number = os.major(device) << 20 | os.minor(device)
        self._watch = re.compile(rb" ino:([0-9a-f]+) sdev:%x " % kernel_number)
        self._callers = callers
        self._report = report
        # These are the watches by pid, and then by inode number.
        self._watches: dict[int, dict[int, Watch]] = {}
        self._began = time.time_ns()
        self._scanned_at: dict[int, int] = {}
        # For each pid in the quick scans, this is the time at which it drops out of them.
        self._likely: dict[int, float] = {}
        self._stopped = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="watches", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        next_full_scan, pause = 0.0, 0.0
        while not self._stopped.wait(pause):
            now, used, alive = time.monotonic(), time.thread_time(), _processes()
            threads = {self._callers.popleft() for _ in range(len(self._callers))}
            known = {each if each in alive else _process_of(each) for each in threads}
            self._likely = {pid: at for pid, at in self._likely.items() if at > now}
            for pid in (alive - self._scanned_at.keys() if self._scanned_at else set()) | known:
                if pid is not None:
                    self._likely[pid] = now + _LIKELY_SECONDS
            is_full_scan = now >= next_full_scan
            if self._scan(alive if is_full_scan else self._likely.keys() & alive, alive):
                self._report(
                    {k: v for watches in self._watches.values() for k, v in watches.items()}
                )
            rest = (time.thread_time() - used) / _CPU_SHARE
            if is_full_scan:
                next_full_scan = now + max(_FULL_SCAN_SECONDS, rest)
            pause = (
                _QUICK_SCAN_SECONDS if is_full_scan else min(max(_QUICK_SCAN_SECONDS, rest), 1.0)
            )

    def _scan(self, pids: Iterable[int], alive: set[int]) -> bool:
        """Scan the processes `pids`, forget the dead ones, and return whether a watch changed."""
        has_changed = not self._watches.keys() <= alive
        self._watches = {pid: watches for pid, watches in self._watches.items() if pid in alive}
        self._scanned_at = {pid: at for pid, at in self._scanned_at.items() if pid in alive}
        for pid in pids:
            now, before = time.time_ns(), self._watches.pop(pid, {})
            numbers = self._watched_by(pid)
            has_changed |= numbers != before.keys()
            if numbers:
                # A new watch was added after the last scan of its process, or else after both the
                # process and this scanner began. Changes from then on may be owed to it.
                since = self._scanned_at.get(pid) or max(self._began, _started_at(pid))
                new = Watch(since, _threads_of(pid))
                self._watches[pid] = {number: before.get(number, new) for number in numbers}
            self._scanned_at[pid] = now
        return has_changed

    def _watched_by(self, pid: int) -> set[int]:
        numbers: set[int] = set()
        with contextlib.suppress(OSError):
            for name in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(FileNotFoundError):
                    if os.readlink(f"/proc/{pid}/fd/{name}") == _INOTIFY:
                        with open(f"/proc/{pid}/fdinfo/{name}", "rb") as lines:
                            numbers.update(int(n, 16) for n in self._watch.findall(lines.read()))
        return numbers
