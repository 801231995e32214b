"""Times and modes that ride on a new file's last write, and walks that are sent early."""

import contextlib
import errno
import os
import stat
import time

import pytest

from tests.support.checks import fails_with, opened
from tests.support.programs import OK
from tests.support.tripwire import DESCRIBE

pytestmark = pytest.mark.on("samba", "diod")


def unpack(path, data, mtime, mode=0o640):
    with opened(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as file:
        os.write(file, data)
        os.utime(file, (1, mtime))
        os.fchmod(file, mode)
        assert os.fstat(file).st_mtime == mtime


@pytest.mark.parametrize("size", [1, 70_000, 3 << 20])
def test_each_file_has_its_time_and_mode_when_close_returns(place, size):
    for number in range(1, 5):
        unpack(place.path / f"{number}", b"x" * size, number * 1000)
        found = (place.disk / f"{number}").stat()
        assert (found.st_size, found.st_mtime) == (size, number * 1000)
        assert place.kind != "diod" or stat.S_IMODE(found.st_mode) == 0o640


def test_a_later_write_moves_the_time_again(place):
    unpack(place.path / "first", b"x", 1000)
    with opened(place.path / "f", os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, b"one")
        os.utime(file, (1, 1000))
        os.write(file, b"two")
    assert (place.path / "f").stat().st_mtime > time.time() - 60
    assert (place.disk / "f").read_bytes() == b"onetwo"


@pytest.mark.needs("at once")
def test_the_time_waits_for_no_server_but_close_does(place, programs):
    wire, top = place.wired("actimeo=60")
    unpack(top / "first", b"x", 1000)
    writer = programs(top)
    writer.run("file = os.open('f', os.O_WRONLY | os.O_CREAT)")
    with wire.trap("hold request") as trap:
        writer.run("os.write(file, b'data'); os.utime(file, (1, 2000))", 5)
        assert writer.runs_into(trap, "os.close(file)")
        assert not writer.is_done(0.1)
    assert writer.outcome() == OK
    assert (place.disk / "f").stat().st_mtime == 2000


def test_a_folder_that_is_replaced_gets_the_next_file(place):
    top = place.through("actimeo=0.05")
    (top / "d").mkdir()
    (top / "d/one").touch()
    (place.disk / "d").rename(place.disk / "old")
    (place.disk / "d").mkdir()
    time.sleep(0.1)
    (top / "d/two").touch()
    assert (os.listdir(place.disk / "old"), os.listdir(place.disk / "d")) == (["one"], ["two"])


@pytest.mark.on("diod", alone=True)
@pytest.mark.parametrize("is_replaced", [False, True])
@pytest.mark.needs("at once")
def test_a_file_whose_first_description_is_lost(place, is_replaced):
    def replace():
        (place.disk / "f").unlink()
        (place.disk / "f").write_bytes(b"theirs")

    # A listing that is fetched ahead would spring the trap.
    wire, top = place.wired("actimeo=60", "prefetch=off")
    os.listdir(top)
    os.close(os.open(top / "first", os.O_WRONLY | os.O_CREAT, 0o666))
    meanwhile = replace if is_replaced else str
    with wire.trap("lose request", effects=(DESCRIBE,), meanwhile=meanwhile) as trap:
        file = os.open(top / "f", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        assert trap.sprung.wait(20)
        os.write(file, b"ours")
        with fails_with(errno.ESTALE) if is_replaced else contextlib.nullcontext():
            os.close(file)
    assert (place.disk / "f").read_bytes() == (b"theirs" if is_replaced else b"ours")
