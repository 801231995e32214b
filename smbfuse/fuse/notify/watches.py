"""Finds the inotify watches on a mount. The kernel shows them only in /proc."""

import contextlib
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from smbfuse.vfs.watching.folder import Watch

_GLANCE_SECONDS, _SEARCH_SECONDS = 0.1, 1.0
# A process that is this young, or has used the mount this recently, gets every glance.
_LIKELY_SECONDS = 1.5
# Of one processor.
_SHARE = 0.02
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
    with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as fields:
        ticks = int(fields.read().rpartition(b")")[2].split()[19])
        booted = time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
        return booted + ticks * 10**9 // os.sysconf("SC_CLK_TCK")
    return 0


class Watches:
    """`report` hears, in another thread, all the watches by inode number."""

    def __init__(
        self, device: int, callers: deque[int], report: Callable[[dict[int, Watch]], None]
    ) -> None:
        kernel_number = os.major(device) << 20 | os.minor(device)
        self._watch = re.compile(rb" ino:([0-9a-f]+) sdev:%x " % kernel_number)
        self._callers = callers
        self._report = report
        self._held: dict[int, dict[int, Watch]] = {}
        self._began = time.time_ns()
        self._looked_at: dict[int, int] = {}
        self._likely: dict[int, float] = {}
        self._stopped = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="watches", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        next_search, pause = 0.0, 0.0
        while not self._stopped.wait(pause):
            now, used, alive = time.monotonic(), time.thread_time(), _processes()
            threads = {self._callers.popleft() for _ in range(len(self._callers))}
            known = {each if each in alive else _process_of(each) for each in threads}
            self._likely = {pid: at for pid, at in self._likely.items() if at > now}
            for pid in (alive - self._looked_at.keys() if self._looked_at else set()) | known:
                if pid is not None:
                    self._likely[pid] = now + _LIKELY_SECONDS
            is_search = now >= next_search
            if self._look(alive if is_search else self._likely.keys() & alive, alive):
                self._report({k: v for held in self._held.values() for k, v in held.items()})
            rest = (time.thread_time() - used) / _SHARE
            if is_search:
                next_search = now + max(_SEARCH_SECONDS, rest)
            pause = _GLANCE_SECONDS if is_search else min(max(_GLANCE_SECONDS, rest), 1.0)

    def _look(self, pids: Iterable[int], alive: set[int]) -> bool:
        """Whether anything has changed."""
        has_changed = not self._held.keys() <= alive
        self._held = {pid: held for pid, held in self._held.items() if pid in alive}
        self._looked_at = {pid: at for pid, at in self._looked_at.items() if pid in alive}
        for pid in pids:
            now, before = time.time_ns(), self._held.pop(pid, {})
            numbers = self._watched_by(pid)
            has_changed |= numbers != before.keys()
            if numbers:
                since = self._looked_at.get(pid) or max(self._began, _started_at(pid))
                new = Watch(since, _threads_of(pid))
                self._held[pid] = {number: before.get(number, new) for number in numbers}
            self._looked_at[pid] = now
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
