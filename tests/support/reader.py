"""A program on a second mount that has the files of a check open for reading.

It opens and reads them all anew before each of the check's calls through a mount, and closes them
before the check looks at the server's disk. So every call meets another client's open and lease,
and does so each time that the check runs.
"""

import itertools
import os
import threading

from tests.support.processes import wait_until
from tests.support.programs import Program

# For the checks that make thousands of files, or of calls.
_MOST_FILES, _MOST_OPENINGS = 30, 400
_OPEN = """
for path in paths:
    try:
        files.append(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        os.read(files[-1], 100)
    except OSError:
        # The check may have locked it, or be removing it.
        pass
"""


class Reader:
    def __init__(self, disk, mount):
        self._disk, self._mount = disk, mount
        self._lock = threading.RLock()
        self._folder, self._openings, self._has_files = None, 0, False

    def __enter__(self):
        self._program = Program().__enter__()
        self._program.run("files = []")
        return self

    def __exit__(self, *_):
        self._program.__exit__()

    def follow(self, folder):
        """From now on the files are those in this folder of the disk."""
        with self._lock:
            self.close_files()
            self._folder, self._openings = folder, 0

    def open_files(self):
        with self._lock:
            self.close_files()
            if self._folder is None or self._openings > _MOST_OPENINGS:
                return
            found = (f"{up}/{name}" for up, _, names in os.walk(self._folder) for name in names)
            plain = (each for each in found if os.path.isfile(each) and not os.path.islink(each))
            paths = [
                f"{self._mount.root}/{os.path.relpath(each, self._disk)}"
                for each in itertools.islice(plain, _MOST_FILES)
            ]
            self._has_files = bool(paths)
            self._openings += 1 + len(paths)
            self._program.run(f"paths = {paths!r}\n{_OPEN}", 60)

    def close_files(self):
        with self._lock:
            if self._has_files:
                self._has_files = False
                self._program.run("while files: os.close(files.pop())")
                wait_until(lambda: not self._mount.status()["open_handles"], "the reader's closes")
