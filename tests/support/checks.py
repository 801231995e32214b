"""Small tools for tests that go through a mount."""

import contextlib
import errno
import os
import subprocess
import sys
import textwrap

import pytest

from tests.support.processes import spawn, stop


def sh(script, cwd, seconds=400):
    done = subprocess.run(
        ["bash", "-ec", script], cwd=cwd, capture_output=True, text=True, timeout=seconds
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr + done.stdout[-2000:]
    return done.stdout


@contextlib.contextmanager
def fails_with(*codes):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] in [errno.errorcode[code] for code in codes]


@contextlib.contextmanager
def python(code, *arguments):
    """Another process, with pipes to talk through. It is ended with the block."""
    words = [sys.executable, "-uc", "import os, sys\n" + textwrap.dedent(code), *arguments]
    with spawn(
        words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    ) as process:
        try:
            yield process
        finally:
            stop(process)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def contents(folder):
    """Each name in a tree, with a file's bytes or a folder's own contents."""
    found = {}
    for path in folder.iterdir():
        try:
            found[path.name] = contents(path) if path.is_dir() else path.read_bytes()
        except FileNotFoundError:
            # A test may poll the server's disk while a temporary file comes and goes.
            if "smbfuse-part-" not in path.name:
                raise
    return found


@contextlib.contextmanager
def small_disk(folder, size):
    sh(f"mount -t tmpfs -o size={size} small {folder}", "/")
    try:
        yield
    finally:
        sh(f"umount -l {folder}", "/")


def fill_disk(folder):
    """As another program would, to the last byte. Returns the file that does it."""
    with open(filler := folder / "filler", "ab", buffering=0) as file, fails_with(errno.ENOSPC):
        for _ in range(10_000):
            file.write(bytes(1 << 20))
    return filler
