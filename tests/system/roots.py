"""The minimal systems that scripts/check-system has installed."""

import contextlib
import os
import stat
import subprocess
import tempfile
from pathlib import Path

from tests.cli.support import covered

SYSTEMS = Path(__file__).parents[2] / "build/system"
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "DEBIAN_FRONTEND": "noninteractive"}
_DEVICES = {"null": (1, 3), "urandom": (1, 9), "fuse": (10, 229), "ptmx": (5, 2)}


@contextlib.contextmanager
def scratch_copy(name):
    """Changes to it end with the block."""
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(covered(scratch, "-t", "tmpfs", "none"))
        for folder in ("upper", "work", "root"):
            (scratch / folder).mkdir()
        layers = f"lowerdir={SYSTEMS / name},upperdir={scratch}/upper,workdir={scratch}/work"
        stack.enter_context(covered(scratch / "root", "-t", "overlay", "-o", layers, "none"))
        yield scratch / "root"


@contextlib.contextmanager
def running(root):
    with covered(root / "proc", "-t", "proc", "proc"), covered(root / "dev", "-t", "tmpfs", "dev"):
        for name, numbers in _DEVICES.items():
            os.mknod(root / "dev" / name, stat.S_IFCHR, os.makedev(*numbers))
            (root / "dev" / name).chmod(0o666)
        yield


def within(root, script, user="root"):
    words = ["chroot", f"--userspec={user}", root, "sh", "-ec", script]
    done = subprocess.run(words, capture_output=True, text=True, timeout=500, env=_ENVIRONMENT)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return done.stdout
