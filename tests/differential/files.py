"""File operations, by path and through descriptors."""

import os

from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

from tests.differential.common import Tester
from tests.support.checks import contents

PATHS = st.sampled_from(["a", "b", "d", "e", "d/a", "d/e", "e/a"])
SLOTS = st.integers(0, 2)
SIZES = st.sampled_from([0, 1, 7, 4095, 4097, 70_000, 300_000])
FLAGS = st.sets(st.sampled_from([os.O_CREAT, os.O_EXCL, os.O_TRUNC, os.O_APPEND])).map(sum)


class Files(Tester):
    @initialize()
    def populate(self):
        for root in (self.mounted, self.local):
            (root / "d").mkdir()
            for slot, path in enumerate(["a", "d/a", "a"]):
                self.open((root, slot), root / path, os.O_RDWR | os.O_CREAT)

    def through(self, slot, operation):
        if (self.local, slot) in self.descriptors:
            self.compare(lambda root: operation(self.descriptors[root, slot]))

    @rule(slot=SLOTS, path=PATHS, flags=FLAGS)
    def open_file(self, slot, path, flags):
        self.compare(lambda root: self.open((root, slot), root / path, os.O_RDWR | flags))

    @rule(slot=SLOTS)
    def close_file(self, slot):
        self.compare(lambda root: self.close((root, slot)))

    @rule(slot=SLOTS, offset=SIZES, size=SIZES, byte=st.integers(1, 255))
    def write(self, slot, offset, size, byte):
        self.through(slot, lambda file: os.pwrite(file, bytes([byte]) * size, offset))

    @rule(slot=SLOTS, offset=SIZES, size=SIZES)
    def read(self, slot, offset, size):
        self.through(slot, lambda file: (os.fstat(file).st_size, os.pread(file, size, offset)))

    @rule(slot=SLOTS, size=SIZES)
    def resize(self, slot, size):
        self.through(slot, lambda file: os.ftruncate(file, size))

    @rule(slot=SLOTS)
    def sync(self, slot):
        self.through(slot, os.fsync)

    @rule(path=PATHS, size=SIZES)
    def truncate(self, path, size):
        self.compare(lambda root: os.truncate(root / path, size))

    @rule(call=st.sampled_from(["mkdir", "rmdir", "unlink"]), path=PATHS)
    def change_name(self, call, path):
        self.compare(lambda root: getattr(os, call)(root / path))

    @rule(old=PATHS, new=PATHS)
    def rename(self, old, new):
        self.compare(lambda root: os.rename(root / old, root / new))

    # A rule, not an invariant: reading everything after each step would flush what is buffered.
    @rule()
    def read_all(self):
        self.compare(contents)
