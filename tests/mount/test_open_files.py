"""Files that are removed, replaced or moved while they are open."""

import mmap
import os

import pytest

from tests.support.checks import sh
from tests.support.processes import wait_until

pytestmark = pytest.mark.needs("read-write")


def left_on_disk(place, names):
    # A silly name may go while it is being looked at.
    command = "find . -mindepth 1 -printf '%P\n' 2>/dev/null | sort"
    wait_until(lambda: sh(command, place.disk).split() == names, names)


def test_unlink(place, top):
    with (top / "f").open("w+b", buffering=0) as file:
        file.write(b"old")
        (top / "f").unlink()
        assert os.listdir(top) == os.listdir(place.through(copy=1)) == []
        (top / "f").write_bytes(b"another")
        file.write(b"er")
        file.truncate(4)
        assert (os.pread(file.fileno(), 9, 0), os.fstat(file.fileno()).st_nlink) == (b"olde", 0)
    left_on_disk(place, ["f"])
    assert (place.disk / "f").read_bytes() == b"another"


def test_rename_over(place, top):
    sh("echo old > f; echo newer > g", top)
    with (top / "f").open() as old, (top / "g").open() as new:
        (top / "g").rename(top / "f")
        assert os.listdir(top) == ["f"]
        assert (old.read(), new.read(), (top / "f").read_text()) == ("old\n", "newer\n", "newer\n")
    left_on_disk(place, ["f"])


def test_rename_of_the_folder(place, top):
    (top / "a/b").mkdir(parents=True)
    with (top / "a/b/f").open("w+b", buffering=0) as file:
        file.write(b"before")
        (top / "a").rename(top / "z")
        file.write(b" after")
        os.fsync(file.fileno())
        assert os.fstat(file.fileno()).st_size == 12
    assert (place.disk / "z/b/f").read_bytes() == b"before after"


def test_removal_of_the_folder(place, top):
    sh("mkdir -p a/b; echo data > a/b/f", top)
    with (top / "a/b/f").open() as file:
        sh("rm -r a; mkdir a; rmdir a", top)
        assert (os.listdir(top), file.read()) == ([], "data\n")
    left_on_disk(place, [])


@pytest.mark.on("samba", "smb1", alone=True)
@pytest.mark.parametrize("removed", ["f", "d/f"])
@pytest.mark.needs("actimeo=0")
def test_no_listing_shows_a_removed_file_as_it_is_closed(place, removed):
    top = place.through("actimeo=0")
    for _ in range(20):
        (top / "d").mkdir()
        with (top / removed).open("w"):
            sh("rm -rf d f", top)
        assert [name for _ in range(4) for name in os.listdir(top)] == []
    left_on_disk(place, [])


def test_shared_mmap(place, top):
    (top / "f").write_bytes(bytes(10_000))
    with (top / "f").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[5000:5005] = b"paged"
        assert (top / "f").read_bytes()[5000:5005] == b"paged"
        os.pwrite(file.fileno(), b"wrote", 10)
        assert mapped[10:15] == b"wrote"
        mapped[9000] = 7
        mapped.flush()
        assert (place.disk / "f").read_bytes() == mapped[:]


def test_a_program_runs_from_the_mount(top):
    assert sh("cp /bin/echo echo; ./echo ran", top) == "ran\n"


@pytest.mark.needs("locks")
def test_appends_from_two_mounts_lose_no_line(place):
    writer = 'exec 3>> "$1/log"; for n in $(seq 60); do echo "$2 $n" >&3; done'
    (place.disk / "log").touch()
    sh(f"w() {{ {writer}; }}; w {place.path} a & w {place.through(copy=1)} b; wait $!", "/")
    lines = (place.disk / "log").read_text().splitlines()
    assert sorted(lines) == sorted(f"{who} {n}" for who in "ab" for n in range(1, 61))


@pytest.mark.on("samba", "smb1", "diod")
@pytest.mark.parametrize("is_open_here", [True, False], ids=["read here too", "not read here"])
@pytest.mark.parametrize(
    "call",
    ["mv doc new", "mv .doc new", "ln doc new", "rm doc; echo >new", "truncate -s 1 doc; >new"],
)
def test_a_change_outlasts_the_break_of_another_readers_lease(place, programs, call, is_open_here):
    name = ".doc" if ".doc" in call else "doc"
    (place.disk / name).write_text("text")
    folders = [place.through(copy=1), place.path if is_open_here else place.through(copy=2)]
    for reader in map(programs, folders):
        reader.run(f"file = os.open({name!r}, os.O_RDONLY); assert os.read(file, 9) == b'text'")
    sh(call, place.path)
    assert (place.disk / "new").exists()
