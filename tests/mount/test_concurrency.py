"""Several programs at once on the same few names."""

import contextlib
import errno
import os
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.checks import contents
from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.tripwire import READ

NAMES = ["a", "b", "d", "e", "d/a", "d/b", "e/a", "d/e", "d/e/a"]
# What such a race gives on a local disk too.
RACES = {errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY, errno.EINVAL}


def write(path, _):
    with open(path, "ab") as file:
        file.write(b"x" * 100)


def read(path, _):
    assert set(path.read_bytes()) <= set(b"x")


BY_ONE_PATH = os.mkdir, os.rmdir, os.unlink, os.stat, os.listdir
ACTIONS = [
    write, write, read, read, os.rename, os.rename,
    *(lambda path, _, call=call: call(path) for call in BY_ONE_PATH),
]  # fmt: skip


def meddle(top, seed):
    chance, surprises = random.Random(seed), []
    for _ in range(500):
        try:
            chance.choice(ACTIONS)(top / chance.choice(NAMES), top / chance.choice(NAMES))
        except OSError as error:
            if error.errno not in RACES:
                surprises.append(str(error))
    return surprises


@pytest.mark.on("local", "samba", "diod")
def test_races_give_only_local_errors_and_leave_the_caches_true(place, top):
    with ThreadPoolExecutor(4) as pool:
        surprises = [text for found in pool.map(meddle, [top] * 4, range(4)) for text in found]
    assert surprises == []
    with contextlib.suppress(TimeoutError):
        wait_until(lambda: not list(place.disk.rglob("*smbfuse-*")), "the silly names to go")
    assert list(place.disk.rglob("*smbfuse-*")) == []
    assert contents(top) == contents(place.disk)


@pytest.mark.on("samba", "smb1")
@pytest.mark.needs("no posix")
def test_a_folder_is_renamed_while_a_symlink_in_it_is_being_read(place, programs):
    (place.path / "d").mkdir()
    (place.path / "d/link").symlink_to("far")
    wire, top = place.wired()
    reader, mover = programs(top), programs(top)
    mover.run("os.stat('d')")
    with wire.trap("hold reply", effects=[READ]) as probe:
        assert reader.runs_into(probe, "os.lstat('d/link')")
        with wire.trap("hold reply") as refusal:
            assert mover.runs_into(refusal, "os.rename('d', 'e')")
            probe.release()
            assert probe.over.wait(20)
    assert mover.outcome() == OK
    assert os.readlink(top / "e/link") == "far"


# A folder cannot be removed while another client has one of its files open.
@pytest.mark.on("samba", "diod")
@pytest.mark.needs("no reader")
def test_a_file_can_take_the_place_of_a_tree_that_was_just_written(place, top):
    """With `writeback`, the inner folder is still to be synced when its path leads nowhere."""
    (top / "a/a").mkdir(parents=True)
    with open(top / "a/a/f", "wb", buffering=0) as file:
        file.write(b"old")
        os.fsync(file.fileno())
    for name in "xyz":
        (top / "a/a" / name).write_bytes(b"old")
    time.sleep(0.6)
    shutil.rmtree(top / "a")
    (top / "a").write_bytes(b"new")
    assert (place.disk / "a").read_bytes() == b"new"
