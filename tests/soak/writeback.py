"""The soak of `writeback`: random calls on a mount and on a local model, amid faults and kills.

Each step is one system call, so one that a fault ends has either happened or not.
"""

import collections
import contextlib
import errno
import os
import random
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from smbfuse.backends.smb.common import mfsymlink
from tests.soak.run import FAULTS, inflict
from tests.support.relay import Relay
from tests.support.sites import Site

KINDS = FAULTS | {"kill": 5}
FILES, FOLDERS = ("a", "b", "c", "f"), ("d", "e")
SIZES = (1, 100, 5000, 5000, 70_000, 300_000)
OPENS = (os.O_CREAT, os.O_CREAT | os.O_TRUNC, os.O_CREAT | os.O_APPEND, os.O_CREAT | os.O_EXCL)
# What the daemon's death, or a reply that is lost for good, makes of a call.
DOUBTS = {errno.ENOTCONN, errno.ECONNABORTED, errno.EIO, errno.ESTALE, errno.EBUSY}
FAULTS_PER_CHECK = 20


def content(path):
    data = path.read_bytes()
    return os.fsdecode(mfsymlink.decode(data) or b"") or data


def tree(folder, ignored=()):
    """Each name with its bytes, its target or its own tree, unless it begins as in `ignored`."""
    return {
        entry.name: os.readlink(entry) if entry.is_symlink()
        else tree(entry, ignored) if entry.is_dir() else content(Path(entry))
        for entry in os.scandir(folder) if not entry.name.startswith(ignored)
    }  # fmt: skip


def differences(one, other, path=""):
    if isinstance(one, dict) and isinstance(other, dict):
        for name in sorted({*one, *other}):
            yield from differences(one.get(name), other.get(name), f"{path}/{name}")
    elif one != other:
        sizes = [
            each if each is None else (type(each).__name__, len(each)) for each in (one, other)
        ]
        yield f"{path} is {sizes[0]}, and in the model {sizes[1]}"


class Side:
    def __init__(self, top):
        self.top, self.files = top, {}

    def do(self, call, path, other, slot, number, data):
        path, other = self.top / path, self.top / other
        if call == "open":
            self.close(slot)
            self.files[slot] = os.open(path, os.O_WRONLY | os.O_NOFOLLOW | OPENS[number % 4])
        elif call == "close":
            self.close(slot)
        elif call in ("mkdir", "rmdir", "unlink"):
            getattr(os, call)(path)
        elif call == "rename":
            os.rename(path, other)
        elif call == "symlink":
            os.symlink(f"nowhere{number}", path)
        elif slot not in self.files:
            return
        elif call == "write":
            os.pwrite(self.files[slot], data, number)
        elif call == "resize":
            os.ftruncate(self.files[slot], number)
        else:
            os.fsync(self.files[slot])

    def close(self, *slots):
        for slot in slots or list(self.files):
            with contextlib.suppress(KeyError, OSError):
                os.close(self.files.pop(slot))


def random_step(chance):
    def path(last):
        return "/".join(
            [*chance.choices(FOLDERS, k=chance.choice([0, 0, 1, 1, 2])), chance.choice(last)]
        )

    weights = {
        "open": 8, "write": 12, "close": 5, "resize": 1, "fsync": 0.3, "unlink": 2, "rename": 6,
        "mkdir": 2, "rmdir": 1, "symlink": 0.3,
    }  # fmt: skip
    [call] = chance.choices(list(weights), list(weights.values()))
    of_folder = call in ("mkdir", "rmdir") or (call == "rename" and chance.random() < 0.3)
    names = FOLDERS if of_folder else FILES
    data = chance.randbytes(chance.choice(SIZES))
    return call, path(names), path(names), chance.randrange(2), chance.randrange(20_000), data


def outcome(side, step):
    try:
        side.do(*step)
    except OSError as error:
        return error.errno
    return 0


class Soak:
    options = "writeback", "hard", "timeo=3"
    faults = KINDS
    tree = staticmethod(tree)

    def __init__(self, site, relay, model, seed):
        self.site, self.relay, self.chance = site, relay, random.Random(seed)
        self.mount = site.mount(*self.options, relay=relay)
        self.ours, self.model = Side(self.mount.path), Side(model)
        self.counts, self.steps = collections.Counter(), collections.deque(maxlen=30)

    def strike(self, fault, pause, chance):
        time.sleep(pause)
        if fault == "kill":
            self.mount.process.kill()
        else:
            inflict(fault, [self.relay], self.site, chance)

    def endure(self, fault, striker):
        """Calls go on until the fault has been inflicted, or one of them has met it."""
        chance, doubtful = self.chance, None
        blow = striker.submit(
            self.strike, fault, chance.uniform(0.02, 0.45), random.Random(chance.random())
        )
        busy_for = chance.choice([5, 30, 1000])
        for _ in range(busy_for):
            if blow.done():
                break
            self.steps.append(step := random_step(chance))
            if (result := outcome(self.ours, step)) in DOUBTS:
                doubtful = step
                self.counts[errno.errorcode[result]] += 1
                break
            self.counts["calls"] += 1
            if self.is_known_limit(step, result):
                continue
            if result != (expected := outcome(self.model, step)):
                yield f"{step[:5]} gave {os.strerror(result)}, not {os.strerror(expected)}"
                return
        blow.result()
        if fault == "kill":
            self.ours.close()
            self.mount.kill_and_remount()
            if self.site.kind == "smb1":
                # There, a kill can fall between the two requests that delete a silly name.
                for leftover in self.site.disk.rglob("smbfuse-deleted-2-*"):
                    leftover.unlink(missing_ok=True)
        if doubtful and doubtful[0] == "rename":
            # A replaced file that was open stays in view if the daemon dies just then.
            self.tree(self.ours.top)
            for displaced in list(self.ours.top.rglob("smbfuse-old-*")):
                displaced.unlink()
        if doubtful and self.tree(self.ours.top) != self.tree(self.model.top):
            outcome(self.model, doubtful)
            yield from differences(
                self.tree(self.ours.top), self.tree(self.model.top), "after a doubt, "
            )
        if doubtful or fault == "kill":
            self.ours.close()
            self.model.close()

    def is_known_limit(self, step, result):
        return False

    def delivered(self):
        return self.mount.sync()

    def check(self):
        self.ours.close()
        self.model.close()
        model = self.tree(self.model.top)
        yield from differences(self.tree(self.ours.top), model, "the mount's ")
        yield from self.delivered()
        deadline = time.monotonic() + 10
        # Stand-ins go a moment after their last close.
        while (
            left := list(differences(self.tree(self.site.disk), model))
        ) and time.monotonic() < deadline:
            time.sleep(0.1)
        yield from (each for each in left if "/.smbfuse-" not in each or "-part-" in each)


@contextlib.contextmanager
def kept_alive(site, counts):
    """diod sometimes ends when a connection is reset."""
    is_over = threading.Event()

    def keep_alive():
        while not is_over.wait(0.1):
            with site.restarting:
                counts["server ended by itself"] += site.revive() is not None

    with ThreadPoolExecutor(1) as pool:
        pool.submit(keep_alive)
        try:
            yield
        finally:
            is_over.set()


def soak_writeback(kind, faults, seed, say=print, make=Soak):
    """Returns what went wrong."""
    with Site(kind) as site, tempfile.TemporaryDirectory() as model, ThreadPoolExecutor(1) as pool:
        soak = make(site, site.enter_context(Relay(site.server.port, 0.004)), Path(model), seed)
        site.enter_context(kept_alive(site, soak.counts))
        began = time.monotonic()
        try:
            for number in range(1, faults + 1):
                [fault] = soak.chance.choices(list(soak.faults), list(soak.faults.values()))
                soak.counts[fault] += 1
                problems = list(soak.endure(fault, pool))
                if not problems and (number % FAULTS_PER_CHECK == 0 or number == faults):
                    problems = list(soak.check())
                if problems:
                    say(
                        f"after {number} faults, and last:",
                        *(step[:5] for step in soak.steps),
                        sep="\n",
                    )
                    return problems + soak.mount.sync()
        finally:
            soak.ours.close()
            soak.model.close()
            if not soak.mount.is_running():
                say(f"the daemon has ended with {soak.mount.process.poll()}")
            say(f"{kind}: {dict(soak.counts)} in {time.monotonic() - began:.0f} s")
        return []
