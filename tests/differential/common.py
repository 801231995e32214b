import contextlib
import errno
import os
import shutil
import tempfile
from pathlib import Path

from hypothesis.stateful import RuleBasedStateMachine


def outcome(operation, *arguments):
    try:
        return operation(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


class Tester(RuleBasedStateMachine):
    """Works in a new folder `mounted` under `root`, and in a new folder `local`."""

    def __init__(self, root):
        super().__init__()
        self.mounted, self.local = Path(tempfile.mkdtemp(dir=root)), Path(tempfile.mkdtemp())
        self.descriptors = {}

    def open(self, key, path, flags):
        descriptor = os.open(path, flags, 0o644)
        self.close(key)
        self.descriptors[key] = descriptor

    def close(self, key):
        if key in self.descriptors:
            os.close(self.descriptors.pop(key))

    def compare(self, operation):
        mounted, local = outcome(operation, self.mounted), outcome(operation, self.local)
        if mounted != local:
            # At once, since a race may not show again when Hypothesis replays it.
            print(difference := f"mount: {mounted!r:.300}, local: {local!r:.300}", flush=True)
            raise AssertionError(difference)

    def teardown(self):
        for key in list(self.descriptors):
            with contextlib.suppress(OSError):
                self.close(key)
        shutil.rmtree(self.local)
        shutil.rmtree(self.mounted)
