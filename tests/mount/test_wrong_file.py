"""A call reaches the file that it names, whatever another client has done to the names."""

import os
import time
from pathlib import Path

import pytest

from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.tripwire import ANY, DESCRIBE, OTHER, STEPS, at_each_step

pytestmark = pytest.mark.on("samba", "smb1", "diod")

BRIEF = "actimeo=0.1"
NOBODY = 65534

FILE_CHANGES = {
    "overwrite": "write('backup', b'x')",
    "truncate": "os.truncate('backup', 1)",
    "chmod": "os.chmod('backup', 0o444)",
    "utime": "os.utime('backup', (10**9, 10**9))",
    "setxattr": "os.setxattr('backup', 'user.note', b'x')",
}
FOLDER_CHANGES = {
    "empty": "for name in os.listdir(): (os.rmdir if name == 'sub' else os.unlink)(name)",
    "unlink": "os.unlink('f')",
    "rmdir": "os.rmdir('sub')",
    "create": "write('made', b'x')",
    "mkdir": "os.mkdir('made')",
    "rename": "os.rename('f', 'moved')",
    "overwrite": "write('f', b'x')",
    "utime": "os.utime('.', (10**9, 10**9))",
}


def outlast_the_caches():
    time.sleep(0.25)


def state(path):
    """All that a change could alter, in a file or a tree on the server's disk."""
    status = path.stat()
    notes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    held = {p.name: state(p) for p in path.iterdir()} if path.is_dir() else path.read_bytes()
    return held, status.st_mode, status.st_mtime_ns, notes


def save(path, data):
    path.with_name("draft").write_bytes(data)
    path.with_name("draft").rename(path)


def fill(*folders):
    for folder in folders:
        (folder / "sub").mkdir(parents=True)
        (folder / "f").write_text(folder.name)


@pytest.mark.parametrize("change", FILE_CHANGES)
@pytest.mark.parametrize("when", ["later", "at once"])
def test_a_change_to_a_link_spares_the_successor_of_its_other_name(place, programs, when, change):
    user = programs(place.through(BRIEF) if when == "later" else place.remembered())
    user.run("write('doc', b'old'); os.link('doc', 'backup')")
    if when == "later":
        save(place.through(BRIEF, copy=1) / "doc", b"newer")
        outlast_the_caches()
    else:
        save(place.disk / "doc", b"newer")
    doc, backup = state(place.disk / "doc"), state(place.disk / "backup")
    outcome = user.attempt(FILE_CHANGES[change])
    assert state(place.disk / "doc") == doc
    assert outcome == OK
    assert state(place.disk / "backup") != backup


@pytest.mark.on("diod")
def test_a_users_chmod_of_his_link_opens_no_file_of_roots(place, programs):
    place.disk.chmod(0o777)
    (place.disk / "doc").write_bytes(b"his")
    os.chown(place.disk / "doc", NOBODY, NOBODY)
    user = programs(place.through(BRIEF, "allow_other"))
    user.run(f"os.setgid({NOBODY}); os.setuid({NOBODY}); os.link('doc', 'backup')")
    save(place.disk / "doc", b"root's")
    (place.disk / "doc").chmod(0o600)
    outlast_the_caches()
    user.run("os.chmod('backup', 0o666)")
    modes = [(place.disk / name).stat().st_mode & 0o777 for name in ("doc", "backup")]
    assert modes == [0o600, 0o666]


@pytest.mark.parametrize(
    ("change", "twist"),
    [(change, "none") for change in FOLDER_CHANGES]
    + [("empty", "name used again"), ("create", "name used again"), ("empty", "parent swapped")],
)
def test_a_change_in_a_working_folder_spares_its_successor(place, programs, change, twist):
    inner = "inner" if twist == "parent swapped" else ""
    fill(place.disk / "out" / inner, place.disk / "new" / inner)
    ours, theirs = place.through(BRIEF), place.through(BRIEF, copy=1)
    shell = programs(ours / "out" / inner)
    shell.run("os.listdir(); os.stat('f')")
    (theirs / "out").rename(theirs / "out.old")
    (theirs / "new").rename(theirs / "out")
    outlast_the_caches()
    if twist == "name used again":
        assert (ours / "out/f").read_text() == "new"
    new, old = state(place.disk / "out"), state(place.disk / "out.old")
    outcome = shell.attempt(FOLDER_CHANGES[change])
    assert state(place.disk / "out") == new
    assert outcome == ("ESTALE" if state(place.disk / "out.old") == old else OK)


def replace_under_the_same_number(path, data):
    """As far as the disk reuses numbers. ext4 hands out the lowest that is free."""
    # A plain path, so that no mount is asked to deliver before each of the many calls.
    path = Path(os.fspath(path))
    number = path.stat().st_ino
    path.unlink()
    for count in range(500):
        candidate = path.with_name(f"candidate{count}")
        candidate.write_bytes(data)
        if candidate.stat().st_ino == number:
            break
    candidate.rename(path)


@pytest.mark.parametrize("likeness", ["number", "number, size and mtime"])
@pytest.mark.needs("at once")
def test_a_file_replaced_while_the_server_is_down_takes_no_write(place, programs, likeness):
    path = place.disk / "f"
    path.write_bytes(b"old")
    changes = ["os.pwrite(file, b'x', 0); os.fsync(file)", "os.ftruncate(file, 1)"]
    writer = programs(place.through(BRIEF))
    writer.run("file = os.open('f', os.O_RDWR); os.write(file, b'O'); os.fsync(file)")
    before = path.stat()
    place.site.server.kill()
    try:
        # Files made within one tick of the kernel's clock have equal times.
        time.sleep(0.02)
        replace_under_the_same_number(path, b"newer" if likeness == "number" else b"new")
        if likeness != "number":
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        new = path.read_bytes()
    finally:
        place.site.start_server()
    outcomes = {writer.attempt(change) for change in changes}
    assert path.read_bytes() == new
    assert outcomes <= {"ESTALE", "EIO"}


@pytest.mark.parametrize("removal", ["os.unlink('f')", "os.rename('draft', 'f')"])
@pytest.mark.needs("waits")
def test_a_reader_does_not_follow_its_files_successor_into_a_silly_name(place, programs, removal):
    path = place.disk / "f"
    path.write_bytes(b"old")
    (place.disk / "draft").write_bytes(b"ours")
    reader = programs(place.through(BRIEF))
    reader.run("file = os.open('f', os.O_RDONLY); os.read(file, 9)")
    place.site.server.kill()
    try:
        time.sleep(0.02)
        replace_under_the_same_number(path, b"new")
    finally:
        place.site.start_server()
    reader.run(removal)
    reader.run("os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)")
    assert reader.attempt("assert os.pread(file, 9, 0) == b'old'") in (OK, "ESTALE")


@pytest.mark.parametrize("length", [100, 9000], ids=["shorter", "longer"])
def test_a_read_is_of_one_version_wherever_a_save_falls(place, programs, length):
    old, new = b"o" * 5000, b"n" * length
    for number in STEPS:
        (place.disk / str(number)).mkdir()
        (place.disk / str(number) / "f").write_bytes(old)
    wire, top = place.wired("prefetch=off")
    reader = programs(top)

    def attempt(number):
        path = place.disk / str(number) / "f"
        reader.enter(top / str(number))
        with wire.trap("hold request", number, ANY) as trap:
            has_sprung = reader.runs_into(trap, "data = read('f')")
            # For the server to finish the requests before it.
            time.sleep(0.02)
            save(path, new)
        outcome = reader.outcome()
        assert outcome in (OK, "ESTALE")
        if outcome == OK:
            reader.run("seen = set(data), len(data)")
            reader.run(f"assert seen in [({set(old)}, {len(old)}), ({set(new)}, {length})], seen")
        return has_sprung

    at_each_step(attempt)


@pytest.mark.on("diod")
def test_mounts_that_save_by_rename_read_whole_versions(place, programs):
    (place.disk / "f").write_bytes(bytes([1]) * 100)
    editors = [programs(place.through(copy=copy)) for copy in (0, 1)]
    for number, editor in enumerate(editors):
        editor.start(f"""
            version = {number}
            for _ in range(150):
                version = version % 200 + 7
                write('draft{number}', bytes([version]) * 100 * version)
                os.rename('draft{number}', 'f')
                data = read('f')
                assert data == data[:1] * 100 * data[0], (set(data), len(data))
        """)
    assert [editor.outcome(120) for editor in editors] == [OK, OK]


@pytest.mark.parametrize("access", ["O_WRONLY", "O_RDWR"])
@pytest.mark.parametrize("successor", [None, b"the next log\n"], ids=["moved", "replaced"])
def test_a_rotated_log_keeps_its_appender(place, programs, successor, access):
    theirs = place.through(BRIEF, copy=1)
    logger = programs(place.through(BRIEF))
    logger.run(f"log = os.open('log', os.{access} | os.O_CREAT | os.O_APPEND)")
    logger.run("os.write(log, b'one '); os.fsync(log)")
    (theirs / "log").rename(theirs / "log.1")
    if successor:
        (theirs / "log").write_bytes(successor)
    outlast_the_caches()
    logger.run("os.write(log, b'two'); os.fsync(log)")
    logger.run("size = os.fstat(log).st_size; assert size == 7, size")
    if access == "O_RDWR":
        logger.run("data = os.pread(log, 99, 0); assert data == b'one two', data")
    assert (place.disk / "log.1").read_bytes() == b"one two"
    assert not successor or (place.disk / "log").read_bytes() == successor


@pytest.mark.on("samba")
@pytest.mark.parametrize(
    ("way", "new"),
    [("rename", b"new"), ("rename", b"longer"), ("unlink", b"new"), ("move aside", b"longer")],
)
@pytest.mark.needs("at once")
def test_the_next_open_sees_another_clients_save(place, way, new):
    (place.disk / "f").write_bytes(b"old")
    theirs = place.through(BRIEF, copy=1)
    # So long that only a lease can bring the news.
    ours = place.site.folder("actimeo=60", "closetimeo=60") / place.disk.name
    assert (ours / "f").read_bytes() == b"old"
    if way == "rename":
        save(theirs / "f", new)
    else:
        (theirs / "f").unlink() if way == "unlink" else (theirs / "f").rename(theirs / "f~")
        (theirs / "f").write_bytes(new)
    assert (ours / "f").read_bytes() == new


@pytest.mark.needs("no extra listings")
@pytest.mark.parametrize("mover", ["the same mount", "another client"])
def test_a_folder_that_moves_while_it_is_listed_does_not_seem_empty(place, programs, mover):
    for number in STEPS:
        (place.disk / f"{number}/d").mkdir(parents=True)
        for name in "abc":
            (place.disk / f"{number}/d/{name}").touch()
    wire, top = place.wired("prefetch=off")
    lister = programs(top)
    other = programs(top if mover == "the same mount" else place.disk)

    def attempt(number):
        lister.run(f"folder = os.open('{number}/d', os.O_RDONLY)")
        with wire.trap("hold reply", number, ANY) as trap:
            listing = "assert sorted(os.listdir(folder)) == ['a', 'b', 'c']"
            if is_held := lister.runs_into(trap, listing):
                other.start(f"os.rename('{number}', 'moved{number}')")
                # It may wait for the listing.
                other.is_done(0.5)
        assert lister.outcome() in (OK, *["ESTALE"] * (mover == "another client"))
        # Windows' rule: no folder moves while anything beneath it is open.
        assert not is_held or other.outcome() in (OK, "EACCES", "EBUSY")
        return trap.sprung.is_set()

    at_each_step(attempt)


@pytest.mark.on("samba", "diod")
@pytest.mark.needs("no polls")
def test_a_rotated_folder_is_not_listed_with_its_successors_entries(place, programs):
    (place.disk / "d").mkdir()
    (place.disk / "d/f").touch()
    program = programs(place.through("actimeo=60", "prefetch=off"))
    program.run("os.stat('d')")
    (place.disk / "d").rename(place.disk / "old")
    (place.disk / "d").mkdir()
    # ksmbd's guest goes by the old name until its clock's next tick.
    wait_until(lambda: not os.path.exists(place.through(copy=1) / "d/f"), "the server's view")
    assert program.attempt("assert os.listdir('d') == []") in (OK, "ESTALE")
    program.run("assert os.listdir('old') == ['f']")


@pytest.mark.on("diod", alone=True)
def test_a_folder_that_is_away_for_a_moment_is_listed_whole(place, programs):
    for number in STEPS:
        (place.disk / f"{number}").mkdir()
        for name in "abc":
            (place.disk / f"{number}/{name}").touch()
    wire, top = place.wired("prefetch=off")
    lister = programs(top)

    def attempt(number):
        here, away = place.disk / f"{number}", place.disk / "away"
        lister.run(f"folder = os.open('{number}', os.O_RDONLY)")
        with wire.trap("hold request", number, ANY) as trap:
            if lister.runs_into(trap, "assert sorted(os.listdir(folder)) == ['a', 'b', 'c']"):
                here.rename(away)
                with wire.trap("hold request", effects=[DESCRIBE]) as question:
                    trap.release()
                    question.sprung.wait(0.2)
                    away.rename(here)
        assert lister.outcome() in (OK, "ESTALE")
        return trap.sprung.is_set()

    at_each_step(attempt)


@pytest.mark.on("diod", alone=True)
@pytest.mark.needs("at once", "no reader")
def test_a_link_by_path_outlasts_a_second_replacement(place, programs):
    def replace(name, data):
        (place.disk / "t").write_bytes(data)
        # So that no later file gets its id.
        (place.disk / name).rename(place.disk / f"{name} before {data.decode()}")
        (place.disk / "t").rename(place.disk / name)

    wire, top = place.wired("actimeo=60", "prefetch=off")
    program = programs(top)

    def attempt(number):
        (place.disk / (name := f"f{number}")).write_bytes(b"first")
        program.run(f"os.stat({name!r})")
        replace(name, b"second")
        with wire.trap("hold request", number, [OTHER]) as trap:
            if was_held := program.runs_into(trap, f"os.link({name!r}, 'link{number}')"):
                replace(name, b"third")
        assert program.outcome() == OK
        assert (place.disk / f"link{number}").read_bytes() in (b"second", b"third")
        return was_held

    for number in range(1, 40):
        if not attempt(number):
            return
    raise AssertionError("the call's requests do not end")
