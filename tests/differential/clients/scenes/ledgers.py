"""Lock, seek to the end, write, sync, unlock. No record overwrites another."""

import fcntl
import os
from functools import partial

from tests.differential.clients.actor import BY_DESCRIPTOR, DISK
from tests.differential.clients.contents import record
from tests.differential.clients.scenes.scene import Scene, check_records
from tests.differential.clients.syscalls import peek, write_once

# The way of locking, the usual pause, and how many processes of each mount take part.
LEDGERS = {
    "lockf": (fcntl.lockf, 0.3, 3),
    "flock": (fcntl.flock, 0.4, 2),
    "quiet": (fcntl.lockf, 1.3, 1),
}
LOCKING = BY_DESCRIPTOR | {"EAGAIN", "EDEADLOCK", "EDEADLK", "ENOLCK"}


class Ledgers(Scene):
    name = "ledgers"
    steps = 230
    kinds = ("lock", "locked write", "unlock")
    kept = tuple(LEDGERS)

    def prepare(self):
        for name in LEDGERS:
            (self.disk / name).touch()

    def stories(self, actor):
        for name, (_, _, processes) in LEDGERS.items():
            if actor.side != DISK and actor.number < processes:
                yield partial(self.clerk, actor, name)

    def clerk(self, actor, name):
        lock, pause, _ = LEDGERS[name]
        with actor.open(self.path(actor, name), os.O_RDWR) as file:
            while True:
                yield actor.pause(pause)
                # No pause under the lock: a process that waits for it holds no other.
                self.enter(actor, name, file, lock)

    def enter(self, actor, name, file, lock):
        write = actor.new_id()
        with actor.call("lock", LOCKING):
            lock(file, fcntl.LOCK_EX | actor.random.choice([0, fcntl.LOCK_NB]))
        with actor.call("locked write", BY_DESCRIPTOR, file=name, write=write) as call:
            os.lseek(file, 0, os.SEEK_END)
            write_once(file, record(name, write))
            call.written = True
            os.fsync(file)
        with actor.call("unlock", LOCKING):
            lock(file, fcntl.LOCK_UN)

    def check(self, history):
        for name in LEDGERS:
            data, writes = peek(self.disk / name) or b"", history.of("locked write", file=name)
            yield from check_records(name, data, writes, lambda _: True)
