"""Mounts by an unprivileged user, and what other users may do on root's."""

import contextlib
import os
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from tests.cli.support import covered, overlaid, run, succeed
from tests.support.mounts import command, is_mounted, mount_9p, mount_smb
from tests.support.samba import PASSWORD

NOBODY = 65534


def as_user(uid):
    return "setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups"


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


def test_a_mount_without_root_is_private(samba, point, open_machine):
    os.chown(point, NOBODY, NOBODY)
    user, smbfuse = as_user(NOBODY), command("smbfuse")
    succeed(*user, smbfuse, samba.source, point, "-o", "user=root", env={"PASSWD": PASSWORD})
    script = f"cd {point}; echo x > mine; flock mine stat -c %u mine; cat f"
    assert succeed(*user, "sh", "-c", script) == f"{NOBODY}\nserved"
    assert "Permission denied" in run(*as_user(1234), "ls", point).stderr
    assert "connected" in succeed(*user, smbfuse, "status") and "connected" in succeed(
        smbfuse, "status", point
    )
    assert "only root and the user" in run(*as_user(1234), smbfuse, "status", point).stderr
    succeed(*user, "fusermount3", "-u", point)
    assert not is_mounted(point)


@pytest.mark.parametrize(
    ("options", "may_read", "may_write"),
    [
        ((), False, False),
        (("allow_other",), True, False),
        (("file_mode=0600",), False, False),
        (("uid=nobody",), True, True),
        (("noperm", "file_mode=0600"), True, True),
    ],
)
def test_other_users_and_modes(samba, options, may_read, may_write):
    with mount_smb(samba, *options) as mount:
        results = [
            run(*as_user(NOBODY), "sh", "-c", f": {way} {mount.path}/f") for way in ("<", ">>")
        ]
    assert [not done.returncode for done in results] == [may_read, may_write]


def test_access_admits_one_user(diod):
    with mount_9p(diod, "access=nobody") as mount:
        assert succeed(*as_user(NOBODY), "cat", mount.path / "f") == "served"
        assert "Permission denied" in run(*as_user(1234), "cat", mount.path / "f").stderr


def test_no_other_user_leaves_a_setuid_file(diod):
    for name in ("written", "truncated"):
        (diod.root / name).write_text("x")
        (diod.root / name).chmod(0o6777)
    script = """sysopen F, "made", 65, 06755 or die;
        open G, ">changed"; chmod 06755, "changed" or die;
        open H, ">>written"; print H "y"; close H or die; truncate "truncated", 0 or die"""
    with mount_9p(diod, "noperm") as mount:
        succeed(*as_user(NOBODY), "perl", "-e", script, cwd=mount.path, env={"PATH": os.defpath})
    modes = [
        (diod.root / name).stat().st_mode for name in ("made", "changed", "written", "truncated")
    ]
    assert [mode & 0o6000 for mode in modes] == [0] * 4
