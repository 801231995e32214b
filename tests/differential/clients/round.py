"""One round: a new folder, processes that are signalled and killed, and the verdict."""

import contextlib
import mmap
import os
import random
import signal
import time
import traceback

from tests.differential.clients.actor import DISK, Actor
from tests.differential.clients.history import History
from tests.support.kinds import EMULATED, SMB, server_of
from tests.support.processes import wait_until

# Beyond the minute for which Samba keeps the locks of a client that it has lost.
HANG_SECONDS = 90
SETTLE_SECONDS = 30
CAST = [(DISK, 0), *((side, number) for side in "AB" for number in range(3))]
TICK = 0.02
KILLS_PER_SECOND = 1


class Round:
    """It lasts until the mounts' actors have taken the scenes' number of steps, however long that
    takes. In a calm one nobody is signalled, and no call may give EIO or ESTALE."""

    def __init__(self, roots, kind, seed, number, journals, is_calm):
        self.roots = {side: root / f"round{number}" for side, root in roots.items()}
        server = server_of(kind)
        self.disk, self.smb, self.journals = self.roots[DISK], server in SMB, journals
        # A change returns before the server has it.
        self.defers = kind.endswith(("+writeback", "+offline"))
        # Another client has the file open or locked; and all that ksmbd says of a lost race.
        self.refusals = {"EBUSY", "EACCES"} if self.smb else set()
        self.refusals |= {"EINVAL"} if server in EMULATED else set()
        self.forbidden = {"EIO", "ESTALE"} if is_calm else set()
        # On a slow server no lookup would end before the next signal.
        self._signals_per_tick = 0 if is_calm else 0.1 if server in EMULATED else 1
        self.seed, self.number = seed, number
        self._random = random.Random(f"{seed} {number}")
        self._pids, self._dying, self._lives, self._lag = {}, [], 0, 0
        # Shared with the actors: the steps of each, and then whether the round is over.
        self._shared = memoryview(mmap.mmap(-1, 8 * (len(CAST) + 1))).cast("Q")

    @property
    def is_over(self):
        return bool(self._shared[-1])

    def count_step(self, role):
        self._shared[CAST.index(role)] += role[0] != DISK

    def now(self):
        return time.monotonic() - self._start

    def play(self, scene_types):
        """Returns the history, and what is wrong with it."""
        self.disk.mkdir()
        self._scenes = [scene(self) for scene in scene_types]
        for scene in self._scenes:
            scene.disk.mkdir()
            scene.prepare()
        self._start = time.monotonic()
        for role in CAST:
            self._fork(role)
        self._harass()
        self._shared[-1] = 1
        problems = self._await_actors()
        self._settle(2)
        history = History.load(self.journals, 2 * self._lag)
        problems += [call.problem for call in history.of("complaint")]
        for scene in self._scenes:
            own = [call for call in history.calls if getattr(call, "scene", None) == scene.name]
            problems += scene.check(History(own, history.window))
        return history, problems or self._settle(SETTLE_SECONDS)

    def clear(self):
        """Folders stay: a mount cannot tell one from a later one that has its inode number."""
        for top in (self.disk, self.journals):
            for folder, _, names in os.walk(top):
                for name in names:
                    with contextlib.suppress(FileNotFoundError):
                        os.unlink(f"{folder}/{name}")

    def _fork(self, role):
        self._lives += 1
        if pid := os.fork():
            self._pids[role] = pid
            return
        try:
            Actor(self, *role, self._lives).play(self._scenes)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def _harass(self):
        # Number 0 of each side is never killed, so that long stories reach their end.
        mortals = [role for role in CAST if role[1]]
        wanted, steps, stepped_at = sum(scene.steps for scene in self._scenes), 0, 0
        while steps < wanted and (before := self.now()) < stepped_at + HANG_SECONDS:
            time.sleep(TICK)
            if steps < (steps := sum(self._shared)):
                stepped_at = before
            self._lag = max(self._lag, self.now() - before - TICK)
            if self._random.random() >= self._signals_per_tick:
                continue
            os.kill(self._pids[self._random.choice(CAST[1:])], signal.SIGHUP)
            if self._random.random() < KILLS_PER_SECOND * TICK:
                role = self._random.choice(mortals)
                os.kill(self._pids[role], self._random.choice([signal.SIGKILL, signal.SIGTERM]))
                self._dying.append((role, self._pids[role]))
                self._fork(role)

    def _await_actors(self):
        left, problems = [*self._pids.items(), *self._dying], []

        def all_ended():
            for role, pid in list(left):
                ended, status = os.waitpid(pid, os.WNOHANG)
                if ended:
                    left.remove((role, pid))
                    if status and (role, pid) not in self._dying:
                        problems.append(f"a process died: {role}, wait status {status}")
            return not left

        try:
            wait_until(all_ended, "the actors", HANG_SECONDS)
        except TimeoutError:
            calls = History.load(self.journals, 0).calls
            for (side, number), pid in left:
                os.kill(pid, signal.SIGKILL)
                own = [call for call in calls if call.id.startswith(f"{side}{number}.")]
                problems.append(f"hang: {side}{number}, in or after {own[-1] if own else None}")
        return problems

    def _settle(self, seconds):
        with contextlib.suppress(TimeoutError):
            wait_until(lambda: not self._unsettled(), "the mounts", seconds)
        return self._unsettled()

    def _unsettled(self):
        """What a mount may still be putting right after its callers have gone."""
        silly_renames = self.disk.rglob(".smbfuse-" + "[0-9a-f]" * 16)
        kept = [scene.disk / name for scene in self._scenes for name in scene.kept]
        return [f"a silly name stays: {path.relative_to(self.disk)}" for path in silly_renames] + [
            f"a name is gone: {path.relative_to(self.disk)}" for path in kept if not path.exists()
        ]
