"""A change whose request or reply is lost harms nothing that another client did meanwhile."""

import contextlib
import os
import time

import pytest

from tests.support.checks import contents, opened, sh
from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.spare_mounts import spare_mount
from tests.support.tripwire import ANY, CHANGE, OTHER, READ, STEPS, at_each_step

pytestmark = pytest.mark.on("samba", "smb1", "diod")

UNSURE = ("EIO", "ESTALE")


@pytest.mark.parametrize(
    "call", ["os.unlink('a')", "os.rename('a', 'b')", "os.rename('a', 'taken')", "os.rmdir('a')"]
)
@pytest.mark.needs("at once")
def test_a_repeat_spares_an_older_file_that_took_the_name(place, programs, call):
    for name in ("older", "taken", "a"):
        for number in STEPS:
            path = place.disk / str(number) / name
            path.parent.mkdir(exist_ok=True)
            path.mkdir() if "rmdir" in call else path.write_text(name)
        time.sleep(0.02)
    wire, top = place.wired()
    user = programs(top)
    intrusions = []

    def attempt(number):
        disk = place.disk / str(number)
        older = (disk / "older").stat().st_ino

        def intrude():
            # A file that is marked for deletion goes once the server sees the connection end.
            with contextlib.suppress(TimeoutError):
                wait_until(lambda: not (disk / "a").exists(), "the name to be free", 0.3)
                (disk / "older").rename(disk / "a")
                intrusions.append(number)

        user.enter(top / disk.name)
        with wire.trap("lose reply", number, meanwhile=intrude) as trap:
            outcome = user.attempt(call)
        if number in intrusions:
            assert (disk / "a").exists(), f"the repeat took the older file: {contents(disk)}"
            assert (disk / "a").stat().st_ino == older
        assert outcome in (OK, *UNSURE)
        if "rename" in call and outcome == OK:
            assert (disk / ("b" if "'b'" in call else "taken")).read_text() == "a"
        return trap.sprung.is_set()

    at_each_step(attempt)
    assert intrusions


@pytest.mark.parametrize("fate", ["lose request", "lose reply"])
@pytest.mark.parametrize(
    ("access", "theirs"),
    [("O_WRONLY", b"their line\n"), ("O_RDWR", b"their line\n"), ("O_WRONLY", b"ours\n")],
    ids=["write-only", "read-write", "same bytes"],
)
@pytest.mark.needs("at once")
def test_a_repeated_append_spares_a_rivals_line(place, programs, fate, access, theirs):
    for number in STEPS:
        (place.disk / f"log{number}").write_bytes(b"first\n")
    wire, top = place.wired()
    other = place.through(copy=1)
    logger = programs(top)

    def attempt(number):
        name = f"log{number}"

        def rival():
            with opened(other / name, os.O_WRONLY | os.O_APPEND) as file:
                os.write(file, theirs)
                os.fsync(file)

        logger.run(f"log = os.open({name!r}, os.{access} | os.O_APPEND)")
        with wire.trap(fate, number, meanwhile=rival) as trap:
            outcome = logger.attempt(r"os.write(log, b'ours\n'); os.fsync(log)")
        logger.attempt("os.close(log)")
        if not trap.sprung.is_set():
            return False
        lines = sorted((place.disk / name).read_bytes().splitlines(keepends=True))
        without = [b"first\n", theirs]
        assert outcome in (OK, *UNSURE)
        assert lines == sorted([*without, b"ours\n"]) or (outcome != OK and lines == without)
        return True

    at_each_step(attempt)


@pytest.mark.parametrize("access", ["O_WRONLY", "O_RDWR"])
@pytest.mark.parametrize("lock", ["flock", "lockf"])
@pytest.mark.needs("losing locks")
def test_appends_end_with_the_lock_that_guarded_them(place, programs, lock, access):
    (place.disk / "log").write_bytes(b"first\n")
    wire, top = place.wired()
    logger, rival = programs(top), programs(place.through(copy=1))
    take = f"log = os.open('log', os.{access} | os.O_APPEND); fcntl.{lock}(log, fcntl.LOCK_EX)"
    logger.run(take)
    with wire.outage():
        rival.run(take)
        # Else SMB's mandatory locks would refuse the write whatever the mount does.
        rival.run(f"fcntl.{lock}(log, fcntl.LOCK_UN); os.close(log)")
    outcome = logger.attempt(r"os.write(log, b'unguarded\n'); os.fsync(log)")
    assert (place.disk / "log").read_bytes() == b"first\n"
    assert outcome in UNSURE


@pytest.mark.on("samba")
@pytest.mark.parametrize("access", ["O_RDWR", "O_RDONLY"])
# With `posix` the server shows the true ctime, which this way of setting the atime moves.
@pytest.mark.needs("no posix")
@pytest.mark.needs("waits")
def test_a_read_on_the_servers_disk_during_an_outage_stalls_nothing(place, programs, access):
    path = place.disk / "f"
    path.write_bytes(b"old" * 10**6)
    # So old that a read moves it even under relatime.
    os.utime(path, (10**9, 10**9))
    with spare_mount(place.site) as (wire, mount):
        user = programs(mount.root / place.disk.name)
        user.run(f"file = os.open('f', os.{access})")
        with wire.outage():
            time.sleep(0.3)
            path.read_bytes()
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
        if access == "O_RDWR":
            user.run("os.pwrite(file, b'new', 0); os.fsync(file)", seconds=10)
            assert path.read_bytes().startswith(b"newold")
        user.run("assert os.pread(file, 3, 2_700_000) == b'old'", seconds=10)


@pytest.mark.parametrize("call", ["os.open('new', os.O_CREAT | os.O_EXCL)", "os.mkdir('new')"])
def test_a_name_is_not_made_again_in_a_folder_that_was_swapped_in(place, programs, call):
    for name in ("out", "next"):
        (place.disk / name).mkdir()
    wire, top = place.wired()
    program = programs(top / "out")
    with wire.trap("lose reply", meanwhile=lambda: sh("mv out old; mv next out", place.disk)):
        program.start(call)
        program.outcome()
    assert [os.listdir(place.disk / name) for name in ("old", "out")] == [["new"], []]


@pytest.mark.parametrize("call", ["os.unlink('file')", "os.rmdir('folder')"])
@pytest.mark.needs("no extra listings")
def test_a_name_that_moved_with_its_folder_is_not_said_to_be_removed(place, programs, call):
    wire, top = place.wired()
    program = programs(top)

    def attempt(number):
        disk = place.disk / str(number)
        sh(f"mkdir -p {number}/out/folder {number}/next; touch {number}/out/file", place.disk)
        program.enter(top / disk.name / "out")
        program.run("os.stat('file'), os.stat('folder')")
        with wire.trap(
            "lose request", number, meanwhile=lambda: sh("mv out old; mv next out", disk)
        ) as trap:
            outcome = program.attempt(call)
        if trap.sprung.is_set():
            is_there = len(os.listdir(disk / "old")) == 2
            assert outcome in (UNSURE if is_there else (OK, *UNSURE))
        return trap.sprung.is_set()

    at_each_step(attempt)


@pytest.mark.needs("waits")
def test_an_open_that_spans_an_outage_shows_the_size_of_what_it_opened(place, programs):
    for number in STEPS:
        (place.disk / str(number)).write_bytes(b"old" * 100)
    # With a prefetched file, the open would be over before the outage.
    wire, top = place.wired("actimeo=60", "prefetch=off")
    program = programs(top)

    def attempt(number):
        path = place.disk / str(number)
        program.run(f"os.stat('{number}')")
        with wire.trap("lose request", number, ANY, lambda: path.write_bytes(b"new")) as trap:
            program.run(f"file = os.open('{number}', os.O_RDONLY)")
        program.run("assert os.fstat(file).st_size == len(os.pread(file, 999, 0)); os.close(file)")
        return trap.sprung.is_set()

    at_each_step(attempt)


@pytest.mark.on("samba", "smb1")
def test_a_truncation_on_the_same_mount_does_not_cut_into_an_append(place, programs):
    (place.disk / "log").write_bytes(b"old line\n")
    wire, top = place.wired()
    logger, rotator = programs(top), programs(top)
    logger.run("log = os.open('log', os.O_WRONLY | os.O_APPEND)")
    rotator.run("os.stat('log')")
    with contextlib.ExitStack() as traps:
        opening = traps.enter_context(wire.trap("hold reply", effects=[OTHER]))
        assert rotator.runs_into(opening, "os.open('log', os.O_WRONLY | os.O_TRUNC)")
        finding_the_end = traps.enter_context(wire.trap("hold reply", effects=[OTHER]))
        assert logger.runs_into(finding_the_end, r"os.write(log, b'new line\n'); os.fsync(log)")
        opening.release()
        rotator.is_done(0.3)
        # A hole can be taken back, but only by a mount that hears of it.
        traps.enter_context(wire.trap("lose reply"))
        finding_the_end.release()
        assert {logger.outcome(), rotator.outcome()} <= {OK, *UNSURE}
    assert 0 not in (place.disk / "log").read_bytes()


@pytest.mark.needs("at once")
def test_a_log_that_is_rotated_while_it_is_opened_again_is_never_said_to_be_missing(
    place, programs
):
    for number in STEPS:
        (place.disk / f"log{number}").write_bytes(b"first\n")
    wire, top = place.wired()
    logger = programs(top)

    def attempt(number):
        log, rotated = place.disk / f"log{number}", place.disk / f"old{number}"
        logger.run(f"log = os.open({log.name!r}, os.O_WRONLY | os.O_APPEND)")
        with wire.trap("hold request", number, ANY) as trap:
            wire.hang_up()
            if logger.runs_into(trap, r"os.write(log, b'ours\n'); os.fsync(log)"):
                log.rename(rotated)
        outcome = logger.outcome()
        logger.attempt("os.close(log)")
        assert outcome in (OK, *UNSURE)
        assert outcome != OK or (log if log.exists() else rotated).read_bytes() == b"first\nours\n"
        return rotated.exists()

    at_each_step(attempt)


@pytest.mark.parametrize(
    ("call", "effect", "times"),
    [
        ("os.pwrite(file, b'new', 0); os.fsync(file)", CHANGE, 3),
        ("os.pwrite(file, b'new', 0); os.fsync(file)", CHANGE, 8),
        ("assert os.pread(file, 3, 900_000) == b'old'", READ, 3),
    ],
    ids=["write", "write, eight times", "read"],
)
@pytest.mark.needs("actimeo=0")
def test_a_hard_mount_outlasts_replies_that_are_lost_in_a_row(place, programs, call, effect, times):
    (place.disk / "f").write_bytes(b"old" * 10**6)
    wire, top = place.wired("hard", "cache=none")
    user = programs(top)
    user.run("file = os.open('f', os.O_RDWR)")
    with wire.trap("lose reply", effects=[effect], times=times) as trap:
        user.run(call, 60)
    assert trap.times == 0
    assert (place.disk / "f").read_bytes()[:6] == (b"newold" if effect == CHANGE else b"oldold")
