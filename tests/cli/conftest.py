import contextlib
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.cli.support import covered, overlaid, succeed
from tests.support.mounts import command, is_mounted
from tests.support.ninep_servers import Diod
from tests.support.samba import Samba


@pytest.fixture(scope="module")
def samba():
    with Samba() as samba:
        (samba.root / "f").write_text("served")
        yield samba


@pytest.fixture(scope="module")
def diod():
    with Diod() as diod:
        (diod.root / "f").write_text("served")
        yield diod


@pytest.fixture
def point():
    """A mount point that any user can reach, and that ends up unmounted."""
    path = Path(tempfile.mkdtemp(prefix="point-"))
    yield path
    while is_mounted(path):
        subprocess.run(["umount", "-c", "-l", path], check=True)
    os.rmdir(path)


@pytest.fixture
def open_machine():
    """/dev/fuse and /etc/mtab as a desktop has them, and the checkout within any user's reach."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(covered(folder, "-t", "tmpfs", "none"))
        os.mknod(folder / "fuse", stat.S_IFCHR, os.makedev(10, 229))
        (folder / "fuse").chmod(0o666)
        stack.enter_context(covered("/dev/fuse", "--bind", folder / "fuse"))
        if not os.path.exists("/etc/mtab"):
            # A system that has never booted lacks it.
            stack.enter_context(overlaid("/etc"))
            os.symlink("/proc/self/mounts", "/etc/mtab")
        above = {*Path(__file__).parents, *Path(sys.prefix).parents}
        for closed in sorted(each for each in above if not each.stat().st_mode & 0o001):
            stack.enter_context(overlaid(closed))
        yield


@pytest.fixture
def helpers():
    """A machine on which they can be installed, and fstab be changed."""
    with overlaid("/usr/local", "/usr/sbin", "/etc"):
        # The machine may have an installation of its own.
        succeed(command("smbfuse"), "install-helpers", "--undo")
        for name in ("smbfuse", "9pmount"):
            Path("/usr/local/bin", name).unlink(missing_ok=True)
        yield
