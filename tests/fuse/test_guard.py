"""The FUSE layer through a real mount, over a back end that misbehaves."""

import errno
import mmap
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.mounts import is_mounted
from tests.support.processes import spawn, stop, wait_until, wait_until_blocked


@pytest.fixture
def mount(tmp_path, request):
    disk, path, log = tmp_path / "disk", tmp_path / "mount", tmp_path / "log"
    disk.mkdir()
    path.mkdir()
    command = [sys.executable, "-m", "tests.fuse.scripted_daemon", disk, path]
    with log.open("w") as output:
        daemon = spawn(
            command + getattr(request, "param", []), stderr=output, cwd=request.config.rootpath
        )
    try:
        wait_until(lambda: is_mounted(path), "the mount")
        yield SimpleNamespace(disk=disk, path=path, log=log, daemon=daemon)
    finally:
        stop(daemon)
        subprocess.run(["umount", "-c", "-l", path], capture_output=True, timeout=30)


def caller(path, handled):
    """A process, blocked in stat, that catches a signal and prints the errno."""
    code = (
        "import ctypes, signal, sys\n"
        f"signal.signal({int(handled)}, lambda *_: None)\n"
        "libc = ctypes.CDLL(None, use_errno=True)\n"
        "print(flush=True)\n"
        "print(libc.access(sys.argv[1].encode(), 0) and ctypes.get_errno())\n"
    )
    process = spawn([sys.executable, "-c", code, path], stdout=subprocess.PIPE)
    process.stdout.readline()
    wait_until_blocked(process)
    return process


def test_a_bug_is_eio_and_a_log_entry(mount):
    with pytest.raises(OSError, match="Input/output"):
        os.stat(mount.path / "bug")
    assert os.listdir(mount.path) == []
    assert "ZeroDivisionError" in mount.log.read_text()


def test_enosys_from_a_server_does_not_turn_fsync_into_success(mount):
    with (mount.path / "f").open("wb") as file:
        for _ in range(2):
            with pytest.raises(OSError, match="not supported"):
                os.fsync(file.fileno())


def test_absurd_attributes_spoil_no_listing(mount):
    (mount.disk / "absurd").write_bytes(bytes(13))
    assert os.listdir(mount.path) == ["absurd"]
    found = os.stat(mount.path / "absurd")
    assert (found.st_size, found.st_mtime, found.st_uid) == (2**63 - 1, 0, 65534)


def test_the_source_stays_text(mount):
    assert f"scripted,\\040é\\134 {mount.path} fuse.smbfuse" in Path("/proc/mounts").read_text()


def test_a_stuck_request_holds_up_no_other_and_ends_on_ctrl_c(mount):
    process = caller(mount.path / "stuck", signal.SIGINT)
    (mount.disk / "other").write_bytes(b"fine")
    assert (mount.path / "other").read_bytes() == b"fine"
    process.send_signal(signal.SIGINT)
    assert int(process.communicate(timeout=20)[0]) == errno.EINTR


def test_a_harmless_signal_fails_nothing(mount):
    (mount.disk / "slow").touch()
    process = caller(mount.path / "slow", signal.SIGCHLD)
    process.send_signal(signal.SIGCHLD)
    assert int(process.communicate(timeout=20)[0]) == 0


def test_ctrl_c_works_after_a_harmless_signal(mount):
    process = caller(mount.path / "stuck", signal.SIGCHLD)
    process.send_signal(signal.SIGCHLD)
    time.sleep(0.2)
    process.terminate()
    assert process.wait(timeout=20) == -signal.SIGTERM


def test_sigterm_saves_mapped_pages_and_ends_despite_a_stuck_request(mount):
    (mount.disk / "f").write_bytes(b"old")
    process = caller(mount.path / "stuck", signal.SIGCHLD)
    descriptor = os.open(mount.path / "f", os.O_RDWR)
    mapped = mmap.mmap(descriptor, 3)
    mapped[:] = b"new"
    mount.daemon.terminate()
    assert mount.daemon.wait(timeout=20) == 0
    assert (mount.disk / "f").read_bytes() == b"new"
    assert int(process.communicate(timeout=20)[0]) == errno.ENOTCONN
    assert not is_mounted(mount.path)
    mapped.close()
    with pytest.raises(OSError, match="not connected"):
        os.close(descriptor)


@pytest.mark.parametrize("mount", [["--without-tap"]], indirect=True)
def test_without_the_tap_the_mount_works_and_warns(mount):
    (mount.path / "f").write_bytes(b"a")
    with (mount.path / "f").open("ab") as file:
        file.write(b"b")
    assert (mount.disk / "f").read_bytes() == b"ab"
    assert "locks are local" in mount.log.read_text()
