"""The soak of two `writeback` mounts in the same folders, which move, on disks that fill up.

No model can say under which name a change ends, so each write is a line of its own, and has to be
somewhere on the server in the end.
"""

import collections
import contextlib
import errno
import fcntl
import os
import random
import re
import shutil
import tempfile
import time
from pathlib import Path

from tests.soak.writeback import kept_alive
from tests.support.checks import fill_disk, small_disk
from tests.support.relay import Relay
from tests.support.sites import Site

STEPS = {
    "create": 6, "create_large": 1, "append": 6, "append_to_open": 6, "remove": 3, "rename": 3,
    "lock": 2, "pause": 3,
}  # fmt: skip
FAULTS = {"move a folder": 6, "fill the server": 2, "fill a journal": 2, "reset": 2, "kill": 1}
FOLDERS = ("a", "b", "a/c")
STEPS_PER_FAULT, FAULTS_PER_CHECK = 12, 10
LARGE = 300_000
# What a full disk, a moved folder or a lost reply may make of a call.
EXCUSED = {errno.ENOSPC, errno.ENOENT, errno.ESTALE, errno.EIO, errno.EBUSY, errno.EACCES}


class Client:
    def __init__(self, site, number):
        self.journals = Path(site.enter_context(tempfile.TemporaryDirectory()))
        site.enter_context(small_disk(self.journals, "32m"))
        self.relay = site.enter_context(Relay(site.server.port, 0.004))
        options = "writeback", f"writeback_dir={self.journals}", "hard", "timeo=5"
        self.mount = site.mount(*options, relay=self.relay)
        self.number, self.log, self.own = number, None, []

    def close(self):
        if self.log is not None:
            with contextlib.suppress(OSError):
                os.close(self.log)
        self.log = None


class Rivals:
    def __init__(self, site, seed):
        self.site, self.chance = site, random.Random(seed)
        self.clients = [Client(site, number) for number in range(2)]
        self.counts, self.problems = collections.Counter(), []
        self.round = self.serial = 0
        self.begin_round()

    def begin_round(self):
        self.round += 1
        self.top = f"round{self.round}"
        self.make_folders()
        # The lines that must arrive, and the names that a failed call must have left alone.
        self.lines, self.kept, self.never = set(), set(), set()

    def make_folders(self):
        for folder in (*FOLDERS, "locks"):
            (self.site.disk / self.top / folder).mkdir(parents=True, exist_ok=True)

    def unique(self, word):
        self.serial += 1
        return f"{word}{self.serial}"

    def path(self, client, name):
        return client.mount.path / self.top / self.chance.choice(FOLDERS) / name

    def write_line(self, file, padding=0):
        line = f"<{self.unique('line')}>\n".encode()
        if os.write(file, line + bytes(padding)) == len(line) + padding:
            self.lines.add(line)
        return line

    def write_to(self, path, flags, padding=0):
        file = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
        try:
            return self.write_line(file, padding)
        finally:
            os.close(file)

    def create(self, client):
        path = self.path(client, self.unique("file"))
        client.own.append((path, self.write_to(path, os.O_EXCL)))

    def create_large(self, client):
        self.write_to(self.path(client, self.unique("large")), os.O_EXCL, LARGE)

    def append(self, client):
        self.write_to(self.path(client, "log"), os.O_APPEND)

    def append_to_open(self, client):
        if client.log is None:
            client.log = os.open(self.path(client, "log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        try:
            self.write_line(client.log)
        except OSError:
            client.close()
            raise

    def change_name(self, client, new_name):
        if not client.own:
            return
        path, line = client.own.pop(self.chance.randrange(len(client.own)))
        try:
            path.rename(path.with_name(new_name)) if new_name else path.unlink()
        except OSError as error:
            if error.errno == errno.ENOSPC:
                self.kept.add(path.name)
                self.never.add(new_name)
            elif not new_name:
                self.lines.discard(line)
            raise
        if not new_name:
            self.lines.discard(line)

    def remove(self, client):
        self.change_name(client, None)

    def rename(self, client):
        self.change_name(client, self.unique("renamed"))

    def lock(self, _):
        name, holders = self.unique("lock"), 0
        with contextlib.ExitStack() as cleanup:
            files = []
            for client in self.clients:
                path = client.mount.path / self.top / "locks" / name
                files.append(os.open(path, os.O_RDWR | os.O_CREAT))
                cleanup.callback(os.close, files[-1])
            for file in files:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    holders += 1
        if holders > 1:
            self.problems.append(f"both mounts held {name}")

    def pause(self, _):
        """Lets deliveries begin."""
        time.sleep(self.chance.uniform(0, 0.15))

    def work(self):
        for step in self.chance.choices(list(STEPS), list(STEPS.values()), k=STEPS_PER_FAULT):
            try:
                getattr(self, step)(self.chance.choice(self.clients))
                self.counts["calls"] += 1
            except OSError as error:
                self.counts[errno.errorcode[error.errno]] += 1
                if error.errno not in EXCUSED:
                    self.problems.append(f"{step}: {error}")

    def endure(self, fault):
        client, filler, top = self.chance.choice(self.clients), None, self.site.disk / self.top
        if fault == "move a folder":
            (top / self.chance.choice(FOLDERS)).rename(top / self.unique("moved"))
            if self.chance.random() < 0.5:
                self.make_folders()
        elif fault == "reset":
            client.relay.reset()
        elif fault == "kill":
            client.mount.process.kill()
            client.close()
            client.mount.kill_and_remount()
        else:
            filler = fill_disk(self.site.disk if fault == "fill the server" else client.journals)
        self.work()
        if filler is not None:
            filler.unlink()
        if fault == "move a folder" and self.chance.random() < 0.5:
            self.sync()
        self.make_folders()

    def sync(self):
        for client in self.clients:
            self.problems += [line for line in client.mount.sync() if "another client" not in line]

    def check(self):
        for client in self.clients:
            client.close()
            client.own = []
        self.sync()
        files = {
            path: path.read_bytes()
            for path in (self.site.disk / self.top).rglob("*")
            if path.is_file()
        }
        found = {line for data in files.values() for line in re.findall(rb"<line\d+>\n", data)}
        names = {path.name for path in files}
        self.problems += [f"{line} is lost" for line in sorted(self.lines - found)]
        self.problems += [f"a call failed, but took {name}" for name in self.kept - names]
        self.problems += [f"a call failed, but made {name}" for name in self.never & names]
        for path, data in files.items():
            if "smbfuse-part" in path.name:
                self.problems.append(f"{path} was left behind")
            elif path.name.startswith("large") and 0 < len(data) < LARGE:
                self.problems.append(f"{path} has only {len(data)} bytes")
        if not self.problems:
            shutil.rmtree(self.site.disk / self.top)
            self.begin_round()


def soak_rivals(kind, faults, seed, say=print):
    """Returns what went wrong."""
    with Site(kind) as site:
        site.enter_context(small_disk(site.disk, "16m"))
        soak, began = Rivals(site, seed), time.monotonic()
        try:
            with kept_alive(site, soak.counts):
                for number in range(1, faults + 1):
                    [fault] = soak.chance.choices(list(FAULTS), list(FAULTS.values()))
                    soak.counts[fault] += 1
                    soak.endure(fault)
                    if number % FAULTS_PER_CHECK == 0 or number == faults:
                        soak.check()
                    if soak.problems:
                        break
        finally:
            for client in soak.clients:
                client.close()
            say(f"{kind}: {dict(soak.counts)} in {time.monotonic() - began:.0f} s")
        return soak.problems
