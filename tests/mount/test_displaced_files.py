"""Open files that are removed or renamed over, amid other clients, outages and killed daemons."""

import os
import time

import pytest

from tests.support.checks import contents
from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.spare_mounts import spare_mount
from tests.support.tripwire import STEPS, at_each_step

pytestmark = pytest.mark.on("samba", "smb1", "diod")

BRIEF = "actimeo=0.1"


def kill(wire, mount):
    mount.process.kill()
    mount.process.wait(20)
    wire.hang_up()
    # For the server to notice, and close the daemon's files.
    time.sleep(0.2)


@pytest.mark.parametrize("visit", ["list", "rmdir"])
def test_a_displaced_file_comes_back_after_a_killed_daemon(place, programs, visit):
    for number in STEPS:
        (place.disk / str(number)).mkdir()
        for name, data in (("f", b"old"), ("new", b"new")):
            (place.disk / str(number) / name).write_bytes(data)
    visitor = programs(place.through(BRIEF))

    def attempt(number):
        disk = place.disk / str(number)
        with spare_mount(place.site) as (wire, mount):
            mover = programs(mount.root / place.disk.name / disk.name)
            mover.run("file = os.open('f', os.O_RDONLY)")
            with wire.trap("hold reply", number) as trap:
                if not mover.runs_into(trap, "os.rename('new', 'f')"):
                    return False
                kill(wire, mount)
        is_whole = not (disk / "new").exists()
        if visit == "rmdir":
            (disk / "new").unlink(missing_ok=True)
            assert visitor.attempt(f"os.rmdir({disk.name!r})") == "ENOTEMPTY"
        visitor.run(f"os.listdir({disk.name!r})")
        wait_until((disk / "f").exists, f"the name to come back after step {number}")
        assert (disk / "f").read_bytes() == (b"new" if is_whole else b"old")
        time.sleep(0.15)
        names = ["f"] if is_whole or visit == "rmdir" else ["f", "new"]
        visitor.run(f"names = sorted(os.listdir({disk.name!r})); assert names == {names}, names")
        # Each try costs a mount, and later steps displace nothing.
        return number == 1 or not is_whole

    at_each_step(attempt)


@pytest.mark.parametrize("fate", ["moved", "removed"])
def test_a_rename_onto_an_open_file_that_has_just_gone(place, programs, fate):
    user = programs(place.remembered())
    user.run("write('f', b'old'); write('new', b'new'); file = os.open('f', os.O_RDONLY)")
    theirs = place.through(BRIEF)
    (theirs / "f").rename(theirs / "moved") if fate == "moved" else (place.disk / "f").unlink()
    user.run("os.rename('new', 'f'); os.close(file)")
    expected = {"f": b"new", "moved": b"old"} if fate == "moved" else {"f": b"new"}
    wait_until(lambda: sorted(os.listdir(place.disk)) == sorted(expected), expected, 5)
    assert contents(place.disk) == expected


def test_another_mounts_rmdir_spares_a_removed_open_file(place, programs):
    (place.disk / "d").mkdir()
    user, other = (programs(place.through(BRIEF, copy=copy)) for copy in (0, 1))
    user.run("file = os.open('d/f', os.O_RDWR | os.O_CREAT); os.write(file, b'one ')")
    user.run("os.fsync(file); os.unlink('d/f')")
    assert other.attempt("os.rmdir('d')") in (OK, "ENOTEMPTY")
    time.sleep(0.15)
    user.run("os.write(file, b'two!'); os.fsync(file)")
    user.run("assert os.fstat(file).st_size == 8")
    user.run("os.ftruncate(file, 7)")
    user.run("assert os.pread(file, 9, 0) == b'one two'")
    user.run("os.close(file)")
    wait_until(lambda: other.attempt("os.rmdir('d')") in (OK, "ENOENT"), "the folder to go", 5)


def test_what_a_killed_daemon_had_removed_blocks_no_rmdir(place, programs):
    (place.disk / "d").mkdir()
    with spare_mount(place.site) as (wire, mount):
        user = programs(mount.root / place.disk.name)
        user.run("file = os.open('d/f', os.O_RDWR | os.O_CREAT); os.unlink('d/f')")
        kill(wire, mount)
    other = programs(place.through(BRIEF))
    wait_until(lambda: other.attempt("os.rmdir('d')") == OK, "the folder to go", 5)
    assert os.listdir(place.disk) == []


def test_a_removed_file_that_is_closed_in_an_outage_goes_after_it(place, programs):
    (place.disk / "f").write_bytes(b"old")
    wire, top = place.wired("timeo=1")
    user = programs(top)
    user.run("file = os.open('f', os.O_RDONLY); os.unlink('f')")
    with wire.outage():
        user.attempt("os.close(file)")
        time.sleep(2.3)
    wait_until(lambda: user.attempt("os.statvfs('.')") == OK, "the mount to recover")
    wait_until(lambda: not os.listdir(place.disk), "the silly name to go", 10)
