"""Lengths, appends and synchronous writes, with a second client at work."""

import fcntl
import os
import time

import pytest

from tests.support.checks import opened
from tests.support.kinds import EMULATED
from tests.support.processes import wait_until
from tests.support.programs import OK

pytestmark = pytest.mark.on("samba", "smb1", "diod")

BRIEF = "actimeo=0.1"
# Longer than BRIEF.
PAUSE = 0.15


@pytest.mark.parametrize("pause", [0, PAUSE], ids=["at once", "later"])
@pytest.mark.parametrize("lock", [fcntl.lockf, fcntl.flock], ids=["lockf", "flock"])
def test_turns_under_a_lock_overwrite_no_record(place, lock, pause):
    (place.disk / "f").touch()
    records = [b"record %d\n" % number for number in range(4)]
    ours, theirs = (place.through(BRIEF, copy=copy) / "f" for copy in (0, 1))
    with opened(ours) as one, opened(theirs) as other:
        for file, record in zip([one, other] * 2, records, strict=True):
            time.sleep(pause)
            lock(file, fcntl.LOCK_EX)
            os.lseek(file, 0, os.SEEK_END)
            os.write(file, record)
            os.fsync(file)
            lock(file, fcntl.LOCK_UN)
    assert (place.disk / "f").read_bytes() == b"".join(records)


@pytest.mark.parametrize("poll", ["read", "fstat", "seek"])
def test_a_slow_poller_sees_each_append(place, poll):
    (place.disk / "log").write_bytes(b"first")
    ours, theirs = (place.through(BRIEF, copy=copy) / "log" for copy in (0, 1))
    length = {
        "read": lambda file: len(os.pread(file, 99, 0)),
        "fstat": lambda file: os.fstat(file).st_size,
        "seek": lambda file: os.lseek(file, 0, os.SEEK_END),
    }[poll]
    with opened(ours, os.O_RDONLY) as reader, opened(theirs, os.O_WRONLY | os.O_APPEND) as writer:
        assert os.read(reader, 99) == b"first"
        for expected in (9, 13):
            os.write(writer, b"more")
            os.fsync(writer)
            time.sleep(PAUSE)
            assert length(reader) == expected


@pytest.mark.parametrize(
    ("flags", "call_flags"),
    [
        ("os.O_SYNC", "0"),
        ("os.O_DSYNC", "0"),
        ("os.O_DSYNC | os.O_APPEND", "0"),
        ("0", "os.RWF_SYNC"),
        ("0", "os.RWF_DSYNC"),
    ],
)
@pytest.mark.parametrize("access", ["O_WRONLY", "O_RDWR"])
def test_a_synchronous_write_waits_for_the_server(place, programs, access, flags, call_flags):
    (place.disk / "f").write_bytes(b"old")
    wire, top = place.wired()
    writer = programs(top)
    writer.run(f"file = os.open('f', os.{access} | {flags})")
    with wire.trap("hold request") as trap:
        writer.start(f"os.pwritev(file, [b'new'], 3, {call_flags})")
        assert trap.sprung.wait(20)
        assert not writer.is_done(0.1), "the write returned before the server had it"
    assert writer.outcome() == OK
    assert (place.disk / "f").read_bytes() == b"oldnew"


@pytest.mark.parametrize(
    ("access", "emptying"),
    [
        ("O_WRONLY", "write('log', b'')"),
        ("O_RDWR", "os.truncate('log', 0)"),
        ("O_WRONLY", "os.ftruncate(log, 0)"),
    ],
    ids=["O_TRUNC", "truncate", "ftruncate"],
)
def test_emptying_a_busy_log_leaves_no_hole(place, programs, access, emptying):
    path = place.disk / "log"
    path.touch()
    logger, rotator = (programs(place.through(BRIEF, copy=copy)) for copy in (0, 1))
    if "ftruncate" in emptying:
        rotator.run("log = os.open('log', os.O_WRONLY)")
    logger.run(f"log = os.open('log', os.{access} | os.O_APPEND)")
    logger.start_repeating(r"os.write(log, b'a line\n')")
    for _ in range(12):
        wait_until(lambda: path.stat().st_size > 20, "some lines")
        rotator.run(emptying)
        wait_until(lambda: path.stat().st_size > 20, "more lines")
        assert path.read_bytes().count(0) == 0
    assert not logger.is_done(), logger.outcome()


@pytest.mark.on("samba", "diod")
@pytest.mark.parametrize("writers", ["on the disk", "on both mounts"])
@pytest.mark.needs("at once")
def test_a_follower_reads_only_what_was_written(place, programs, writers):
    (place.disk / "log").write_bytes(b"first\n")
    # Each new length is a chance to go wrong, so have them come often.
    ours = place.through("actimeo=0.01")
    folders = [place.disk] if writers == "on the disk" else [ours, place.through(BRIEF)]
    follower, watcher = programs(ours), programs(ours)
    loggers = [programs(folder) for folder in folders]
    # Only a file that was written lately counts as growing, and all the above may have taken long.
    os.utime(place.disk / "log")
    follower.run("log = os.open('log', os.O_RDONLY); data = b''")
    watcher.start("for _ in range(10**6): os.stat('log')")
    for logger in loggers:
        logger.start(rf"""
            log = os.open('log', os.O_WRONLY | os.O_APPEND)
            for _ in range({30 if place.kind in EMULATED else 300}):
                os.write(log, b'%.9f\n' % time.monotonic())
                time.sleep(0.0003)
            os.write(log, b'last\n')
            os.close(log)
        """)
    follower.run(
        rf"""
        while data.count(b'last') < {len(loggers)}:
            data += (more := os.read(log, 65536))
            assert 0 not in more, '%d zeros' % more.count(0)
        """,
        seconds=120,
    )
    assert {logger.outcome() for logger in loggers} == {OK}
    follower.run("data += os.read(log, 9)")
    follower.run(f"assert data == read({str(place.disk / 'log')!r}), 'not what the log holds'")


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR], ids=["O_WRONLY", "O_RDWR"])
def test_o_append_can_be_cleared_and_set(place, access):
    (place.disk / "f").write_bytes(b"0123")
    with opened(place.through(BRIEF) / "f", access | os.O_APPEND) as file:
        os.write(file, b"a")
        fcntl.fcntl(file, fcntl.F_SETFL, 0)
        os.pwrite(file, b"X", 1)
        os.fsync(file)
        assert (place.disk / "f").read_bytes() == b"0X23a"
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
        os.pwrite(file, b"b", 0)
    assert (place.disk / "f").read_bytes() == b"0X23ab"


@pytest.mark.needs("at once")
def test_o_append_that_is_set_later_spares_a_rivals_line(place):
    (place.disk / "log").write_bytes(b"first ")
    ours, theirs = (place.through(BRIEF, copy=copy) / "log" for copy in (0, 1))
    with opened(ours, os.O_WRONLY) as file:
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
        with theirs.open("ab") as rival:
            rival.write(b"theirs ")
        os.write(file, b"ours")
    assert (place.disk / "log").read_bytes() == b"first theirs ours"
