"""Locks between two mounts, and against another SMB client."""

import errno
import fcntl
import os
import signal
import subprocess
from contextlib import closing

import pytest
from smbprotocol.exceptions import SMBResponseException

from tests.differential.locks import is_free, set_lock
from tests.support.checks import fails_with, python
from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.smb_peer import Peer, lock
from tests.support.tripwire import LOCK

pytestmark = pytest.mark.needs("locks")


@pytest.fixture
def pair(place):
    (place.disk / "f").write_bytes(bytes(100))
    with (
        (place.path / "f").open("r+b", buffering=0) as one,
        (place.through(copy=1) / "f").open("r+b", buffering=0) as two,
    ):
        yield one, two


def test_shared_exclusive_upgrade_and_close(pair):
    one, two = pair
    assert set_lock(one, fcntl.F_RDLCK) and set_lock(two, fcntl.F_RDLCK)
    assert not set_lock(one, fcntl.F_WRLCK)
    assert not set_lock(two, fcntl.F_WRLCK), "a failed upgrade keeps the shared lock"
    assert set_lock(two, fcntl.F_UNLCK) and set_lock(one, fcntl.F_WRLCK)
    assert not set_lock(two, fcntl.F_RDLCK) and not is_free(two, fcntl.F_RDLCK, 5, 1)
    one.close()
    wait_until(lambda: set_lock(two, fcntl.F_WRLCK), "the close to end the lock")


def test_unlocking_one_range_keeps_the_rest(pair):
    one, two = pair
    assert set_lock(one, fcntl.F_WRLCK, 0, 30) and set_lock(one, fcntl.F_UNLCK, 10, 10)
    assert not set_lock(two, fcntl.F_RDLCK, 9, 1) and not set_lock(two, fcntl.F_RDLCK, 20, 1)


@pytest.mark.needs("ranges")
def test_records_are_locked_read_and_written_side_by_side(pair):
    one, two = pair
    assert set_lock(one, fcntl.F_WRLCK, 0, 30) and set_lock(one, fcntl.F_UNLCK, 10, 10)
    assert is_free(two, fcntl.F_WRLCK, 10, 10) and set_lock(two, fcntl.F_WRLCK, 10, 10)
    os.pwrite(two.fileno(), b"two", 10)
    assert set_lock(two, fcntl.F_UNLCK) and set_lock(one, fcntl.F_WRLCK, 10, 10)
    assert os.pread(one.fileno(), 4, 10) == b"two\0"


def test_flock(pair):
    one, two = pair
    fcntl.flock(one, fcntl.LOCK_EX)
    with fails_with(errno.EAGAIN):
        fcntl.flock(two, fcntl.LOCK_SH | fcntl.LOCK_NB)
    assert two.read(1) == b"\0"
    fcntl.flock(one, fcntl.LOCK_SH)
    fcntl.flock(two, fcntl.LOCK_SH | fcntl.LOCK_NB)


@pytest.mark.parametrize("call", ["lockf", "flock"])
def test_a_counter_under_a_lock_ends_exact(place, call):
    (place.disk / "count").write_text("0")
    code = f"""
    import fcntl, os, sys
    file = os.open(sys.argv[1] + "/count", os.O_RDWR)
    for _ in range(60):
        fcntl.{call}(file, fcntl.LOCK_EX)
        os.pwrite(file, b"%d" % (int(os.pread(file, 20, 0)) + 1), 0)
        fcntl.{call}(file, fcntl.LOCK_UN)
    """
    other = place.through(copy=1)
    with python(code, place.path) as a, python(code, place.path) as b, python(code, other) as c:
        assert [each.wait(150) for each in (a, b, c)] == [0, 0, 0]
    assert (place.disk / "count").read_text() == "180"


def test_ctrl_c_ends_a_wait_and_leaves_no_lock(pair):
    one, two = pair
    assert set_lock(one, fcntl.F_WRLCK)
    code = """
    import fcntl, signal, sys
    signal.signal(signal.SIGINT, signal.default_int_handler)
    file = open(sys.argv[1], "r+")
    try:
        print("waiting")
        fcntl.lockf(file, fcntl.LOCK_EX)
    except KeyboardInterrupt:
        print("interrupted")
        input()
    """
    with python(code, two.name) as waiter:
        assert waiter.stdout.readline() == "waiting\n"
        with pytest.raises(subprocess.TimeoutExpired):
            waiter.wait(0.3)
        waiter.send_signal(signal.SIGINT)
        assert waiter.stdout.readline() == "interrupted\n"
        assert set_lock(one, fcntl.F_UNLCK)
        wait_until(lambda: set_lock(one, fcntl.F_WRLCK), "the lock to be free")


@pytest.mark.on("samba", "diod")
def test_nobrl_keeps_locks_local(place, pair):
    local = place.through("nobrl") / "f"
    with local.open("r+b") as one, local.open("r+b") as two:
        assert set_lock(one, fcntl.F_WRLCK) and not set_lock(two, fcntl.F_WRLCK)
        assert set_lock(pair[0], fcntl.F_WRLCK)


@pytest.mark.on("samba", "smb1")
def test_against_another_smb_client(place, pair):
    with closing(Peer.of(place.site.server)) as peer, peer.open(f"{place.disk.name}/f") as theirs:
        assert set_lock(pair[0], fcntl.F_WRLCK, 0, 10)
        with pytest.raises(SMBResponseException):
            lock(theirs, 5, 1)
        lock(theirs, 50, 2**63 - 50)
        assert not set_lock(pair[0], fcntl.F_RDLCK, 60, 1)
        with fails_with(errno.EAGAIN):
            fcntl.flock(pair[1], fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.on("diod")
def test_against_a_program_on_the_server(place, pair):
    with (place.disk / "f").open() as theirs:
        fcntl.flock(theirs, fcntl.LOCK_SH)
        assert not set_lock(pair[0], fcntl.F_WRLCK, 0, 1)
        assert set_lock(pair[0], fcntl.F_RDLCK, 0, 1)


@pytest.fixture
def waiter(place, programs):
    """Behind a tripwire, with `file` open; and the same file as another mount has it, locked."""
    (place.disk / "f").write_bytes(bytes(100))
    wire, path = place.wired()
    program, rival = programs(path), programs(place.through(copy=1))
    for each in (program, rival):
        each.run("file = os.open('f', os.O_RDWR)")
    rival.run("fcntl.flock(file, fcntl.LOCK_EX)")
    return wire, program, rival


def assert_has_to_wait(rival):
    """ksmbd checks a request that may wait against another table than one that may not."""
    rival.start("fcntl.flock(file, fcntl.LOCK_EX)")
    assert not rival.is_done(1)


@pytest.mark.on("samba")
def test_the_late_end_of_an_interrupted_wait_does_not_release_the_next_lock(waiter):
    wire, program, rival = waiter
    program.run("signal.signal(signal.SIGHUP, lambda *_: 1 / 0)")
    program.start("fcntl.flock(file, fcntl.LOCK_EX)")
    assert not program.is_done(1)
    with wire.trap("hold reply", effects=[LOCK]) as cancelled:
        program.process.send_signal(signal.SIGHUP)
        assert "ZeroDivisionError" in program.outcome()
        assert cancelled.sprung.wait(20)
        rival.run("fcntl.flock(file, fcntl.LOCK_UN)")
        with wire.trap("hold reply", effects=[LOCK]) as granted:
            program.start("fcntl.flock(file, fcntl.LOCK_EX)")
            granted.sprung.wait(1)
            cancelled.release()
            assert not program.is_done(0.5) or not granted.sprung.is_set()
    assert program.outcome() == OK
    assert_has_to_wait(rival)


@pytest.mark.on("samba")
def test_a_lock_that_was_waited_for_outlasts_a_neighbours_brief_one(place, programs, waiter):
    wire, program, rival = waiter
    neighbour = programs(place.wired()[1])
    neighbour.run("file = os.open('f', os.O_RDWR)")
    with wire.trap("hold reply", 2, effects=[LOCK]) as granted:
        program.start("fcntl.flock(file, fcntl.LOCK_SH)")
        assert not program.is_done(1)
        rival.run("fcntl.flock(file, fcntl.LOCK_UN)")
        assert granted.sprung.wait(20)
        neighbour.start("fcntl.flock(file, fcntl.LOCK_SH); fcntl.flock(file, fcntl.LOCK_UN)")
        neighbour.is_done(1)
    assert (program.outcome(), neighbour.outcome()) == (OK, OK)
    assert_has_to_wait(rival)


@pytest.mark.on("samba")
def test_two_unlocks_within_one_round_trip_both_reach_the_server(place, programs):
    (place.disk / "f").write_bytes(bytes(100))
    wire, path = place.wired()
    first, second = programs(path), programs(path)
    for start, program in enumerate((first, second)):
        program.run("file = os.open('f', os.O_RDWR)")
        program.run(f"fcntl.lockf(file, fcntl.LOCK_EX, 1, {10 * start})")
    with wire.trap("hold reply", effects=[LOCK]) as trap:
        assert first.runs_into(trap, "fcntl.lockf(file, fcntl.LOCK_UN)")
        second.start("fcntl.lockf(file, fcntl.LOCK_UN)")
        second.is_done(0.5)
    assert (first.outcome(), second.outcome()) == (OK, OK)
    with (place.through(copy=1) / "f").open("r+b") as rival:
        assert set_lock(rival, fcntl.F_WRLCK)
