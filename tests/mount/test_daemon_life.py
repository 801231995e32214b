"""A daemon that is signalled, stopped or killed, and requests that must not end it."""

import contextlib
import ctypes.util
import os
import signal
import subprocess
import time

import pytest

from tests.support.mounts import is_mounted
from tests.support.programs import OK
from tests.support.spare_mounts import spare_mount
from tests.support.tripwire import READ

pytestmark = pytest.mark.on("samba", "diod")


def run(*words):
    subprocess.run(words, check=True, timeout=30)


@pytest.mark.on("diod")
@pytest.mark.parametrize("ending", ["SIGTERM", "last close"])
def test_a_detached_daemon_leaves_the_newer_mount_alone(place, programs, ending):
    newer = str(place.path.parent)
    with spare_mount(place.site) as (_, old):
        user = programs(old.path)
        run("umount", "-c", "-l", old.path)
        run("mount", "--bind", newer, old.path)
        try:
            old.process.terminate() if ending == "SIGTERM" else user.enter("/")
            old.process.wait(20)
            # Whatever cleans up after the daemon may come a moment later.
            time.sleep(0.2)
            assert is_mounted(old.path)
            programs(old.path / place.disk.name).run("write('f', b'x')")
        finally:
            # Forcing it would end the shared mount too.
            if is_mounted(old.path):
                run("umount", "-c", "-l", old.path)


@pytest.mark.parametrize(
    ("wait", "sleep"), [(0.25, 1.3), (0, 4.3)], ids=["amid a keep-alive", "for several timeos"]
)
def test_a_daemon_that_slept_past_timeo_still_writes(place, programs, wait, sleep):
    with spare_mount(place.site, "timeo=1") as (wire, mount):
        writer = programs(mount.root / place.disk.name)
        writer.run("file = os.open('f', os.O_WRONLY | os.O_CREAT)")
        with wire.trap("hold request") as trap:
            assert writer.runs_into(trap, "os.write(file, b'one '); os.fsync(file)")
            time.sleep(wait)
            mount.process.send_signal(signal.SIGSTOP)
            time.sleep(sleep)
            mount.process.send_signal(signal.SIGCONT)
            # The daemon sees the time before it sees a reply, as when the network wakes too.
            time.sleep(0.05)
        assert writer.outcome() == OK
        writer.run("os.write(file, b'two'); os.fsync(file); os.close(file)")
    assert (place.disk / "f").read_bytes() == b"one two"


@pytest.mark.parametrize(
    "disturbance",
    ["os.fstat(file)", "fcntl.lockf(file, fcntl.LOCK_SH)"],
    ids=["new length", "lock"],
)
def test_a_killed_daemon_leaves_no_reader_hanging(place, programs, disturbance):
    """The pages of a read are locked, so whoever drops the file's cache waits for its reply."""
    path = place.disk / "f"
    path.write_bytes(bytes(8 << 20))
    with spare_mount(place.site, "actimeo=0.1") as (wire, mount):
        reader, other = (programs(mount.root / place.disk.name) for _ in range(2))
        for program in (reader, other):
            program.run("file = os.open('f', os.O_RDONLY)")
        with wire.trap("hold reply", effects=[READ]) as trap:
            reader.start("os.pread(file, 4096, 6 << 20)")
            assert trap.sprung.wait(20)
            with path.open("ab") as file:
                file.write(b"more")
            time.sleep(0.2)
            other.start(disturbance)
            time.sleep(0.3)
            mount.process.kill()
            reader.outcome(5)
            other.outcome(5)
            mount.process.wait(5)


@pytest.mark.on("samba", "smb1", "diod")
@pytest.mark.parametrize("flag", ["XATTR_CREATE", "XATTR_REPLACE"])
def test_a_conditional_setxattr_beside_other_requests(place, programs, flag):
    (place.disk / "f").touch()
    os.setxattr(place.disk / "f", "user.old", b"old")
    name, refused = ("new", "old") if flag == "XATTR_CREATE" else ("old", "new")
    with spare_mount(place.site) as (_, mount):
        setter, other = (programs(mount.root / place.disk.name) for _ in range(2))
        other.start_repeating("os.statvfs('.')")
        outcome = setter.attempt(f"""
            for _ in range(20):
                os.setxattr('f', 'user.{name}', b'set', os.{flag})
                {"os.removexattr('f', 'user.new')" if name == "new" else ""}
        """)
        if outcome != OK:
            # Its last words say why.
            with contextlib.suppress(subprocess.TimeoutExpired):
                mount.process.wait(3)
            pytest.fail(f"{outcome}: {mount.log[-500:]}")
        outcome = setter.attempt(f"os.setxattr('f', 'user.{refused}', b'x', os.{flag})")
        assert outcome == ("EEXIST" if refused == "old" else "ENODATA")
        assert not other.is_done(), other.outcome()
        assert mount.process.poll() is None


@pytest.mark.on("diod", alone=True)
def test_a_tap_that_is_not_in_the_path_is_noticed(place, programs):
    """A preloaded library's symbols come before the tap's, which then loads and sees nothing."""
    preloaded = [ctypes.util.find_library(name) for name in ("fuse3", "c")]
    env = os.environ | {"LD_PRELOAD": " ".join(preloaded)}
    with spare_mount(place.site, env=env) as (_, mount):
        users = [programs(mount.root / place.disk.name) for _ in range(2)]
        for number, user in enumerate(users):
            user.start(f"""
                for _ in range(20):
                    write('f{number}', b'x')
                    assert read('f{number}') == b'x'
            """)
        assert [user.outcome() for user in users] == [OK, OK]
        assert "lock" in mount.log.lower(), "no warning that locks are local"
