"""Rare meetings of open files, other clients, signals and outages."""

import os
import signal
import time

import pytest

from tests.mount.test_wrong_file import replace_under_the_same_number
from tests.support.checks import contents
from tests.support.kinds import SMB
from tests.support.processes import wait_until
from tests.support.programs import OK

pytestmark = pytest.mark.on("samba", "smb1", "diod")

BRIEF = "actimeo=0.2"
PAST_BRIEF = 0.3


def race(leader, step, follower, call):
    """The outcomes of both. `follower` makes its call over and over while `leader` takes steps."""
    follower.start_repeating(call)
    return leader.attempt(f"for _ in range(150): {step}", 600), follower.stop_repeating()


def kill_during(wire, victim, call, is_done):
    with wire.trap("hold reply") as trap:
        assert victim.runs_into(trap, call)
        victim.process.send_signal(signal.SIGKILL)
        victim.process.wait(20)
    wait_until(is_done, "the change")
    time.sleep(0.2)


@pytest.mark.needs("at once")
def test_the_old_name_of_a_killed_rename_is_free(place, programs):
    wire, top = place.wired()
    mover, user = programs(top), programs(top)
    mover.run("write('draft', b'saved'); time.sleep(1.2)")
    kill_during(wire, mover, "os.rename('draft', 'doc')", (place.disk / "doc").exists)
    user.run("write('draft', b'next')")
    assert contents(place.disk) == {"doc": b"saved", "draft": b"next"}


@pytest.mark.needs("at once")
def test_a_write_after_a_killed_unlink_is_kept(place, programs):
    wire, top = place.wired()
    remover, user = programs(top), programs(top)
    user.run("write('f', b'old'); held = os.open('f', os.O_RDONLY); time.sleep(1.2)")
    kill_during(wire, remover, "os.unlink('f')", lambda: not (place.disk / "f").exists())
    user.run("write('f', b'new'); os.close(held)")
    wait_until(lambda: not list(place.disk.glob("*smbfuse-*")), "the silly name to go")
    assert contents(place.disk) == {"f": b"new"}


@pytest.mark.on("drawterm")
def test_an_append_to_a_file_that_was_empty_spares_a_rivals_line(place, programs):
    (place.disk / "log").touch()
    logger = programs(place.through(BRIEF))
    logger.run("log = os.open('log', os.O_WRONLY | os.O_APPEND)")
    (place.disk / "log").write_bytes(b"their line\n")
    time.sleep(PAST_BRIEF)
    logger.run(r"os.write(log, b'ours\n'); os.close(log)")
    assert (place.disk / "log").read_bytes() == b"their line\nours\n"


@pytest.mark.parametrize("call", ["os.utime('log.1', (5, 5))", "os.truncate('log.1', 1)"])
def test_a_rotated_log_can_be_changed_by_its_new_name(place, programs, call):
    user = programs(place.through(BRIEF))
    user.run("log = os.open('log', os.O_WRONLY | os.O_CREAT); os.write(log, b'abc'); os.fsync(log)")
    (place.disk / "log").rename(place.disk / "log.1")
    time.sleep(PAST_BRIEF)
    assert user.attempt(call) == OK


def test_a_rename_onto_a_name_spares_the_open_file_that_once_had_it(place, programs):
    user, other = programs(place.through(BRIEF)), programs(place.through(BRIEF, copy=1))
    user.run("old = os.open('f', os.O_RDWR | os.O_CREAT); os.write(old, b'a'); os.fsync(old)")
    other.run("os.rename('f', 'f.1'); write('f', b'second')")
    time.sleep(PAST_BRIEF)
    user.run("new = os.open('f', os.O_RDONLY); write('draft', b'third'); os.rename('draft', 'f')")
    assert user.attempt("os.write(old, b'b'); os.fsync(old)") == OK
    assert (place.disk / "f.1").read_bytes() == b"ab"


@pytest.mark.needs("at once")
def test_a_folders_rename_spares_an_open_file_that_was_renamed_in_it(place, programs):
    user, other = programs(place.through(BRIEF)), programs(place.through(BRIEF, copy=1))
    user.run("os.mkdir('d'); file = os.open('d/f', os.O_RDWR | os.O_CREAT)")
    other.run("os.rename('d/f', 'd/g')")
    user.attempt("os.rename('d', 'e')")
    assert user.attempt("os.write(file, b'a'); os.fsync(file)") == OK


def test_a_file_that_was_renamed_elsewhere_opens_through_proc(place, programs):
    (place.disk / "f").write_bytes(b"old")
    user = programs(place.through(BRIEF))
    user.run("file = os.open('f', os.O_RDONLY)")
    (place.disk / "f").rename(place.disk / "g")
    time.sleep(PAST_BRIEF)
    assert user.attempt("assert read(f'/proc/self/fd/{file}') == b'old'") == OK


@pytest.mark.needs("at once")
def test_a_file_that_was_renamed_elsewhere_can_begin_to_append(place, programs):
    user = programs(place.through(BRIEF))
    user.run("log = os.open('log', os.O_WRONLY | os.O_CREAT); os.write(log, b'a'); os.fsync(log)")
    (place.disk / "log").rename(place.disk / "log.1")
    user.run("fcntl.fcntl(log, fcntl.F_SETFL, os.O_APPEND)")
    # On 9P that takes a second open, and only a name can be opened.
    outcome = ("ESTALE", b"a") if place.kind == "diod" else (OK, b"ab")
    assert user.attempt("os.write(log, b'b'); os.fsync(log)") == outcome[0]
    assert (place.disk / "log.1").read_bytes() == outcome[1]


def test_a_file_restored_with_its_folders_time_takes_no_write(place, programs):
    path = place.disk / ".f"
    path.write_bytes(b"old")
    wire, top = place.wired()
    writer = programs(top)
    writer.run("file = os.open('.f', os.O_RDWR)")
    with wire.outage():
        time.sleep(0.3)
        replace_under_the_same_number(path, b"from a backup")
        # As tar and rsync do.
        for each in (path, place.disk):
            os.utime(each, (10**9, 10**9))
    writer.attempt("os.pwrite(file, b'x', 0); os.fsync(file)")
    assert path.read_bytes() == b"from a backup"


@pytest.mark.on("samba", "diod")
def test_a_name_that_was_moved_away_does_not_follow_its_file(place, programs):
    (place.disk / "log").write_bytes(b"kept")
    user = programs(place.path)
    user.run("os.stat('log')")
    (place.disk / "log").rename(place.disk / "log.1")
    user.run("assert read('log.1') == b'kept'; write('log', b'new')")
    assert contents(place.disk) == {"log.1": b"kept", "log": b"new"}


@pytest.mark.on("diod")
def test_a_new_file_with_the_same_header_takes_no_write(place, programs):
    path, header = place.disk / "f", b"h" * 64
    wire, top = place.wired()
    writer = programs(top)
    writer.run("file = os.open('f', os.O_WRONLY | os.O_CREAT)")
    writer.run(f"os.write(file, {header!r} + b'ours')")
    wait_until(lambda: path.stat().st_size, "the write")
    with wire.outage():
        time.sleep(0.3)
        # A rename into place would move the ctime, and so give the new file away.
        path.unlink()
        path.write_bytes(header + b"theirs, and longer")
    writer.attempt("os.write(file, b'more'); os.fsync(file)")
    assert path.read_bytes() == header + b"theirs, and longer"


@pytest.mark.needs("at once")
def test_a_log_that_was_emptied_elsewhere_outlives_a_reconnect(place, programs):
    wire, top = place.wired(BRIEF)
    logger = programs(top)
    logger.run("log = os.open('log', os.O_WRONLY | os.O_CREAT | os.O_APPEND)")
    logger.run("os.write(log, b'a' * 100)")
    wait_until(lambda: (place.disk / "log").stat().st_size, "the append")
    os.truncate(place.through(BRIEF, copy=1) / "log", 0)
    logger.run(f"os.write(log, b'b'); time.sleep({PAST_BRIEF}); assert os.fstat(log).st_size == 1")
    with wire.outage():
        pass
    assert logger.attempt("os.write(log, b'c'); os.fsync(log)") == OK


@pytest.mark.on("samba", "diod")
@pytest.mark.parametrize("call", ["os.utime('f')", "os.listxattr('f')"])
def test_a_file_that_is_saved_by_rename_is_never_missing(top, programs, call):
    saver, user = programs(top), programs(top)
    saver.run("write('f', b'x')")
    save = "write('draft', b'x'); os.rename('draft', 'f')"
    assert race(saver, save, user, call) == (OK, OK)


@pytest.mark.on("samba", "diod")
def test_a_symlink_can_be_swapped_while_it_is_read(top, programs):
    swapper, user = programs(top), programs(top)
    swapper.run("os.symlink('release', 'current')")
    swap = "os.symlink('release', 'next'); os.rename('next', 'current')"
    assert race(swapper, swap, user, "os.readlink('current')") == (OK, OK)


@pytest.mark.on("samba", "diod")
def test_a_plain_create_never_says_that_the_file_exists(place, programs):
    users = [programs(place.through(copy=copy)) for copy in range(2)]
    for user in users:
        # On SMB a name cannot be made while a rival still has the deleted file open.
        user.run(f"allowed = errno.ENOENT, errno.ESTALE, {'errno.EBUSY' * (place.kind in SMB)}")
        user.run("""
            def take_and_drop():
                try:
                    os.close(os.open('lock', os.O_RDWR | os.O_CREAT))
                    os.unlink('lock')
                except OSError as error:
                    if error.errno not in allowed:
                        raise
        """)
    assert race(users[0], "take_and_drop()", users[1], "take_and_drop()") == (OK, OK)


@pytest.mark.on("samba")
@pytest.mark.parametrize("call", ["os.unlink('f')", "os.rename('f', 'g')"])
def test_an_open_file_that_was_just_deleted_elsewhere_is_missing(place, programs, call):
    (place.disk / "f").touch()
    user, rival = programs(place.path), programs(place.through(copy=1))
    user.run("file = os.open('f', os.O_RDWR)")
    rival.run("os.unlink('f')")
    assert user.attempt(call) == "ENOENT"


@pytest.mark.on("samba", "smb1")
def test_an_old_folder_stays_the_working_folder_as_it_changes(place, programs):
    (place.disk / "old").mkdir()
    # Samba 4.17 then makes up a creation time of the mtime's second and the ctime's fraction.
    os.utime(place.disk / "old", ns=(10**18 + 10**10, 10**18 + 999_999_900))
    user = programs(place.through("actimeo=0.1") / "old")
    user.run("os.listdir(); os.mkdir('a'); time.sleep(0.3); os.rename('a', 'b'); os.listdir()")
    user.run("time.sleep(0.3); os.rmdir('b')")
