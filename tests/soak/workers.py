"""Programs that use the mount, and remember what it promised them."""

import errno
import hashlib
import os
import random
import threading
import time

FIXED_FILES = 12


def digest(data):
    return hashlib.sha256(data).hexdigest()


class Worker(threading.Thread):
    def __init__(self, root, disk, name, seed):
        super().__init__(name=name, daemon=True)
        self.root, self.random = root, random.Random(f"{seed} {name}")
        self.disk, self.stopping = disk, False
        self.steps = self.acknowledged_bytes = self.unknown_creates = 0
        self.promised = {}  # File name: the checksum that the server's disk must show.
        self.problems = []

    def run(self):
        while not self.stopping:
            try:
                self.step()
            except Exception as error:  # The mount is `hard`: no call has a reason to fail.
                self.problems.append(f"{self.name}, step {self.steps}: {error!r}")
            self.steps += 1
            time.sleep(0.02)

    def data(self):
        return self.random.randbytes(self.random.choice([1, 900, 5000, 70_000, 1_200_000]))

    def check(self, name, checksum):
        """Look at the server's own disk, before a later step can hide a loss."""
        path = self.disk / name
        if not path.exists() or digest(path.read_bytes()) != checksum:
            self.problems.append(f"LOST WRITE: {name}, step {self.steps}")

    def promise(self, name, content, written):
        self.promised[name] = digest(content)
        self.acknowledged_bytes += written


class Publisher(Worker):
    """Creates exclusively, closes, renames and removes: none of which may happen twice."""

    def step(self):
        name, data = f"{self.name}-{self.steps}", self.data()
        draft = self.root / f"{name}.draft"
        try:
            file = draft.open("xb")
        except OSError as error:
            # The documented answer when the reply was lost and the maker cannot be told.
            if error.errno != errno.EIO or (self.disk / draft.name).read_bytes():
                raise
            self.unknown_creates += 1
            return (self.disk / draft.name).unlink()
        with file:
            file.write(data)
        draft.rename(self.root / name)
        self.promise(name, data, len(data))
        if len(self.promised) > 20:
            oldest = next(iter(self.promised))
            self.check(oldest, self.promised.pop(oldest))
            (self.root / oldest).unlink()
        return None


class Keeper(Worker):
    """Holds one file open through every fault, and syncs each write."""

    flags = 0

    def run(self):
        self.content = bytearray()
        self.file = os.open(self.root / self.name, os.O_RDWR | os.O_CREAT | self.flags)
        try:
            super().run()
        finally:
            os.close(self.file)

    def write(self, offset, data):
        assert os.pwrite(self.file, data, offset) == len(data)
        os.fsync(self.file)
        self.content[offset : offset + len(data)] = data
        self.promise(self.name, self.content, len(data))
        self.check(self.name, self.promised[self.name])


class Patcher(Keeper):
    def step(self):
        self.write(self.random.randint(0, min(len(self.content), 1_000_000)), self.data())


class Appender(Keeper):
    flags = os.O_APPEND

    def step(self):
        self.write(len(self.content), self.random.randbytes(self.random.randint(1, 200)))


class Reader(Worker):
    """Reads the files in `fixed`, each of which is named by its checksum."""

    def step(self):
        names = sorted(os.listdir(self.root / "fixed"))
        assert len(names) == FIXED_FILES, "a listing is incomplete"
        name = self.random.choice(names)
        with (self.root / "fixed" / name).open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert digest(file.read()) == name, f"wrong data read from {name}"
