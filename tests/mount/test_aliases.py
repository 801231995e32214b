"""Servers that take one name for another, or find an open file by the name that it once had."""

import os
import time

import pytest

from tests.support.checks import contents
from tests.support.processes import wait_until
from tests.support.programs import OK

BRIEF = "actimeo=0.2"
PAST_BRIEF = 0.3


@pytest.mark.on("drawterm", "diod")
@pytest.mark.parametrize("name", ["log", "log.1"], ids=["successor", "same file"])
def test_an_append_after_a_rotation_overwrites_nothing(place, programs, name):
    (place.disk / "log").write_bytes(b"first\n")
    logger = programs(place.path)
    logger.run("log = os.open('log', os.O_WRONLY | os.O_APPEND)")
    (place.disk / "log").rename(place.disk / "log.1")
    with (place.disk / name).open("ab") as rival:
        rival.write(b"x\n")
    expected = contents(place.disk)
    outcome = logger.attempt(r"os.write(log, b'ours\n'); os.close(log)")
    # Only diod can find the end of a file that has lost its name and may not be read.
    assert outcome == (OK if place.kind == "diod" else "ESTALE")
    expected["log.1"] += b"ours\n" * (outcome == OK)
    assert contents(place.disk) == expected


@pytest.mark.on("drawterm", "diod")
@pytest.mark.needs("at once")
def test_ftruncate_spares_the_file_that_took_the_name(place, programs):
    (place.disk / "f").write_bytes(b"old")
    user = programs(place.path)
    # By a rename a mount learns that the server's ids do not outlast one.
    user.run("os.rename('f', 'g'); os.rename('g', 'f'); file = os.open('f', os.O_WRONLY)")
    (place.disk / "f").rename(place.disk / "f.1")
    (place.disk / "f").write_bytes(b"precious")
    assert user.attempt("os.ftruncate(file, 0)") == "ESTALE"
    assert contents(place.disk) == {"f": b"precious", "f.1": b"old"}


@pytest.fixture
def mover(place, programs):
    """Has `d/f` open."""
    for name in "de":
        (place.disk / name).mkdir()
    (place.disk / "d/f").write_bytes(b"old")
    mover = programs(place.through(BRIEF))
    mover.run("file = os.open('d/f', os.O_WRONLY)")
    return mover


@pytest.mark.on("drawterm")
def test_a_move_takes_along_an_open_whose_folder_was_renamed_elsewhere(place, mover):
    (place.disk / "d").rename(place.disk / "c")
    time.sleep(PAST_BRIEF)
    mover.run("os.rename('c/f', 'e/f'); os.write(file, b'new'); os.close(file)")
    assert contents(place.disk) == {"c": {}, "e": {"f": b"new"}}


@pytest.mark.on("drawterm", "p9fs", "p9fs.u")
def test_a_move_keeps_what_was_written_before_it(place, mover):
    mover.run("os.rename('d', 'c'); os.rename('c', 'd'); os.write(file, b'new'); time.sleep(0.2)")
    mover.run("os.rename('d', 'c'); os.rename('c/f', 'e/f'); os.close(file)")
    # p9fs writes to its disk only at the clunk.
    wait_until(lambda: contents(place.disk) == {"c": {}, "e": {"f": b"new"}}, "the write", 10)


@pytest.mark.on("samba")
@pytest.mark.needs("actimeo=0")
def test_folders_that_differ_in_case_keep_their_files_apart(place, programs):
    files = {"Dir": "one", "dir": "two"}
    for folder, name in files.items():
        (place.disk / folder).mkdir()
        (place.disk / folder / name).write_text("precious")
    user = programs(place.through("actimeo=0"))
    for path in ("Dir/two", "dir/one"):
        assert user.attempt(f"os.unlink({path!r})") == "ENOENT"
        assert user.attempt(f"write({path!r}, b'new')") in (OK, "EEXIST")
    assert {(place.disk / each / files[each]).read_text() for each in files} == {"precious"}


@pytest.mark.on("samba")
@pytest.mark.needs("no posix")
def test_a_hard_link_makes_no_twin(place, programs):
    user = programs(place.path)
    user.run("write('a', b''); write('b', b'')")
    assert user.attempt("os.link('b', 'A')") == "EEXIST"


@pytest.mark.on("samba")
def test_appends_by_two_hard_links_spare_each_other(place, programs):
    (place.disk / "a").write_bytes(b"first\n")
    os.link(place.disk / "a", place.disk / "b")
    wire, top = place.wired()
    one, two = programs(top), programs(place.path)
    one.run("log = os.open('a', os.O_WRONLY | os.O_APPEND)")
    two.run("log = os.open('b', os.O_WRONLY | os.O_APPEND)")
    with wire.trap("hold request") as trap:
        assert one.runs_into(trap, r"os.write(log, b'one\n'); os.fsync(log)")
        two.start(r"os.write(log, b'two\n'); os.fsync(log)")
        two.is_done(1)
    assert (one.outcome(), two.outcome()) == (OK, OK)
    assert (place.disk / "a").read_bytes() == b"first\none\ntwo\n"


@pytest.mark.on("samba")
@pytest.mark.parametrize(
    "call",
    [
        "file = os.open('link', os.O_RDONLY); os.unlink('link'); os.close(file)",
        "write('draft', b'new'); os.rename('draft', 'link')",
        "os.rename('link', 'elsewhere/f')",
    ],
    ids=["removed while open", "renamed onto", "renamed onto its target"],
)
@pytest.mark.needs("no posix")
def test_a_symlink_on_the_servers_disk_spares_its_target(place, programs, call):
    (place.disk / "elsewhere").mkdir()
    (target := place.disk / "elsewhere/f").write_bytes(b"precious")
    (place.disk / "link").symlink_to(target if "elsewhere" in call else "elsewhere/f")
    outcome = programs(place.path).attempt(call)
    wait_until(lambda: not list(place.disk.glob("*smbfuse-*")), "the silly name to go")
    assert target.read_bytes() == b"precious"
    if outcome == OK and "draft" in call:
        assert (place.disk / "link").read_bytes() == b"new"
