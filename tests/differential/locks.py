"""Byte-range locks over two mounts, with two descriptors on each."""

import fcntl
import os
import struct

from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.differential.common import Tester
from tests.support.processes import wait_until

KINDS = {"read": fcntl.F_RDLCK, "write": fcntl.F_WRLCK, "unlock": fcntl.F_UNLCK}
RANGE = {"slot": st.integers(0, 3), "start": st.integers(0, 6), "length": st.integers(0, 4)}


def _flock(kind, start, length):
    return struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0)


def set_lock(file, kind, start=0, length=0):
    """Whether it was granted. The descriptor owns it, so one process can play every owner."""
    try:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, _flock(kind, start, length))
    except (BlockingIOError, PermissionError):
        return False
    return True


def is_free(file, kind, start, length):
    answer = fcntl.fcntl(file, fcntl.F_OFD_GETLK, _flock(kind, start, length))
    return struct.unpack_from("h", answer)[0] == fcntl.F_UNLCK


class Locks(Tester):
    def __init__(self, root, second_root, whole_file=False):
        super().__init__(root)
        self.whole_file = whole_file
        (self.mounted / "f").touch()
        second = second_root / self.mounted.name / "f"
        wait_until(second.exists, "the second mount to see the file")
        for slot, path in enumerate([self.mounted / "f", second] * 2):
            self.open((self.mounted, slot), path, os.O_RDWR)
            self.open((self.local, slot), self.local / "f", os.O_RDWR | os.O_CREAT)

    @rule(kind=st.sampled_from(list(KINDS)), **RANGE)
    def lock(self, slot, kind, start, length):
        span = (0, 0) if self.whole_file else (start, length)
        self.compare(lambda root: set_lock(self.descriptors[root, slot], KINDS[kind], *span))

    @rule(kind=st.sampled_from(["read", "write"]), **RANGE)
    def ask(self, slot, kind, start, length):
        self.compare(lambda root: is_free(self.descriptors[root, slot], KINDS[kind], start, length))

    def teardown(self):
        # The second mount's release is asynchronous, and would race with the removal.
        for key in list(self.descriptors):
            self.close(key)
        wait_until(self._removed, "the folder to be removed", 90)

    def _removed(self):
        try:
            self.local.mkdir(exist_ok=True)
            super().teardown()
        except OSError:
            return False
        return True
