"""What every program counts on. Running on a local folder too proves the checks."""

import ctypes
import errno
import os
import random
import stat
import time

import pytest

from tests.support.checks import fails_with, sh
from tests.support.kinds import SMB


def make_tree(folder):
    chance = random.Random(1)
    for name in ("a/b/c", "a/empty", "with space"):
        (folder / name).mkdir(parents=True)
    for name, size in {"a/0": 0, "a/1": 1, "a/b/c/big": 3_000_001, "with space/f": 70_000}.items():
        (folder / name).write_bytes(chance.randbytes(size))


def test_copy_both_ways_list_move_and_remove(place, tmp_path):
    make_tree(tmp_path / "tree")
    sh(f"cp -r tree {place.path}; diff -r tree {place.path}/tree", tmp_path)
    sh(f"diff -r {tmp_path}/tree tree", place.disk)
    sizes = "ls -lR tree | awk '/^-/ {print $5, $9}'"
    assert sh(sizes, place.path) == sh(sizes, tmp_path)
    sh(f"mv tree moved; mv moved/a/b b; mv b moved/a/b; cp -r moved {tmp_path}/back", place.path)
    sh(f"diff -r tree back; rm -r {place.path}/moved", tmp_path)
    assert os.listdir(place.path) == []


@pytest.mark.needs("space")
def test_df(place):
    here, there = os.statvfs(place.path), os.statvfs(place.disk)
    assert abs(here.f_blocks * here.f_frsize - there.f_blocks * there.f_frsize) < 1 << 20
    assert 0 < here.f_bavail <= here.f_blocks


def test_errors(top):
    (top / "d").mkdir()
    (top / "d/f").touch()
    (top / "e").mkdir()
    for code, action in [
        (errno.ENOENT, lambda: os.stat(top / "missing")),
        (errno.EEXIST, lambda: os.mkdir(top / "d")),
        (errno.EEXIST, lambda: os.open(top / "d/f", os.O_CREAT | os.O_EXCL)),
        (errno.ENOTEMPTY, lambda: os.rmdir(top / "d")),
        (errno.ENOTEMPTY, lambda: os.rename(top / "e", top / "d")),
        (errno.ENOTDIR, lambda: os.rmdir(top / "d/f")),
        (errno.EISDIR, lambda: os.unlink(top / "d")),
    ]:
        with fails_with(code):
            action()
    assert (top / "d/f").exists()


def test_writing_past_4_gib(place):
    offset = (5 << 30) + 3
    with (place.path / "f").open("wb") as file:
        file.seek(offset)
        file.write(b"far")
    assert (place.path / "f").stat().st_size == (place.disk / "f").stat().st_size == offset + 3
    with (place.path / "f").open("rb") as file:
        assert os.pread(file.fileno(), 10, offset - 2) == b"\0\0far"
    (place.path / "f").unlink()


@pytest.mark.needs("resize")
def test_truncate(top):
    (top / "f").write_bytes(b"0123456789")
    os.truncate(top / "f", 4)
    with (top / "f").open("r+b") as file:
        file.truncate(6)
    assert (top / "f").read_bytes() == b"0123\0\0"


@pytest.mark.needs("fsync")
def test_overwrite_append_and_fsync(place):
    (place.path / "f").write_bytes(b"a long line")
    (place.path / "f").write_bytes(b"a")
    with (place.path / "f").open("ab", buffering=0) as file:
        file.write(b"b")
        os.fsync(file.fileno())
        assert (place.disk / "f").read_bytes() == b"ab"


def test_rename_replaces_a_file_and_an_empty_folder(place):
    sh("echo new > a; echo old > b; mv a b; mkdir c d; touch c/f; mv -T c d", place.path)
    assert sh("find . | sort; cat b", place.disk).split() == [".", "./b", "./d", "./d/f", "new"]


@pytest.mark.parametrize(("old", "new"), [(".a", "b"), (".a", ".b"), ("a", ".b")])
@pytest.mark.needs("sole opener")
def test_rename_replaces_whichever_name_is_hidden(place, old, new):
    sh(f"echo new > {old}; echo old > {new}; mv {old} {new}", place.path)
    assert sh(f"ls -A; cat {new}", place.disk).split() == [new, "new"]


def test_rename_noreplace(top):
    rename = ctypes.CDLL(None, use_errno=True).renameat2
    sh("echo a > a; echo b > b", top)
    assert rename(-100, bytes(top / "a"), -100, bytes(top / "b"), 1) == -1
    assert ctypes.get_errno() == errno.EEXIST
    assert rename(-100, bytes(top / "a"), -100, bytes(top / "c"), 1) == 0
    assert sh("cat b c", top) == "b\na\n"


@pytest.mark.on("samba", "smb1", "diod", "drawterm")
def test_a_folder_of_thousands_of_entries(place):
    # The guest's disk takes a descriptor for each, and there may be no more than 20,000.
    count = 3_000 if place.kind.startswith("ksmbd") else 20_000
    names = {f"entry-{number}" for number in range(count)}
    for name in names:
        os.close(os.open(f"{place.disk}/{name}", os.O_CREAT))
    assert sorted(os.listdir(place.path)) == sorted(names)


def test_removing_while_listing_misses_nothing(place):
    for number in range(400):
        (place.disk / f"a-rather-long-name-{number}").touch()
    for entry in os.scandir(place.path):
        os.unlink(entry)
    assert os.listdir(place.disk) == []


@pytest.mark.on("samba", "smb1", "diod")
def test_inode_numbers_are_distinct_and_stable(place):
    sh("mkdir d; touch a b d/a", place.path)
    numbers = "stat -c %i a b d d/a"
    before = sh(numbers, place.path).split()
    assert len(set(before)) == 4
    if place.site.mode not in ("writeback", "offline"):
        assert sh(numbers, place.through(copy=1)).split() == before
    assert sh("mv a d/c; stat -c %i d/c", place.path).split() == before[:1]


@pytest.mark.needs("times")
def test_a_preserved_mtime_stays(place, tmp_path):
    (tmp_path / "f").write_bytes(bytes(100_000))
    os.utime(tmp_path / "f", (1_000_000_000, 1_000_000_000))
    sh(f"cp -p {tmp_path}/f copied; rsync -t {tmp_path}/f synced", place.path)
    # Samba moves the time once more, two seconds after a write.
    time.sleep(2.5 if place.kind in SMB else 0)
    for folder in (place.disk, place.path):
        assert sh("stat -c %Y copied synced", folder).split() == ["1000000000"] * 2


@pytest.mark.needs("subsecond")
def test_times_keep_their_fraction_and_a_write_moves_them(top):
    (top / "f").touch()
    os.utime(top / "f", ns=(10**18, 10**18 + 123_456_700))
    assert (top / "f").stat().st_mtime_ns == 10**18 + 123_456_700
    with (top / "f").open("ab") as file:
        file.write(b"x")
    assert (top / "f").stat().st_mtime > time.time() - 60


@pytest.mark.needs("modes")
def test_modes(place):
    sh("umask 027; touch f g; mkdir d; chmod 604 g", place.path)
    for folder in (place.disk, place.path):
        assert sh("stat -c %a f g d", folder).split() == ["640", "604", "750"]


@pytest.mark.needs("owners", "special")
def test_owners_and_special_files(place):
    sh("mkfifo pipe; touch f; chown 12:34 f", place.path)
    for folder in (place.disk, place.path):
        assert stat.S_ISFIFO((folder / "pipe").stat().st_mode)
        assert sh("stat -c %u:%g f", folder) == "12:34\n"


@pytest.mark.on("samba", "smb1")
@pytest.mark.needs("no posix")
def test_chmod_and_chown_succeed_and_keep_only_read_only(top):
    modes = sh("touch f; chmod 600 f; chown 12 f; stat -c %a:%u f; chmod 444 f; stat -c %a f", top)
    assert modes.split() == ["755:0", "555"]
    (top / "f").unlink()


@pytest.mark.needs("symlinks")
def test_symlinks(place):
    sh("echo data > f; ln -s f link; ln -s '/no/such *é' dangling", place.path)
    other = place.through(copy=1)
    assert sh("find . -type l | sort; cat link", other).split() == ["./dangling", "./link", "data"]
    assert os.readlink(other / "dangling") == "/no/such *é"
    assert os.lstat(other / "link").st_size == 1


@pytest.mark.needs("links")
@pytest.mark.needs("sole opener")
def test_hard_links(place):
    sh("echo one > a; ln a b; echo two >> b", place.path)
    for folder in (place.path, place.through(copy=1)):
        first, second = sh("stat -c %i:%h:%s a b", folder).split()
        assert first == second and first.endswith(":2:8")
    # A recycle bin keeps the name that is removed.
    links = "2" if place.kind == "nas" else "1"
    assert sh("rm a; stat -c %h b; cat b", place.path).split() == [links, "one", "two"]


@pytest.mark.needs("xattrs")
def test_extended_attributes(top):
    (top / "f").touch()
    os.setxattr(top / "f", "user.colour", b"\0red")
    assert (os.listxattr(top / "f"), os.getxattr(top / "f", "user.colour")) == (
        ["user.colour"],
        b"\0red",
    )
    os.removexattr(top / "f", "user.colour")
    assert os.listxattr(top / "f") == []
    with fails_with(errno.ENODATA):
        os.getxattr(top / "f", "user.colour")


@pytest.mark.needs("read-write")
def test_fallocate_works_or_lets_the_caller_fall_back(top):
    with (top / "f").open("w+b") as file:
        os.posix_fallocate(file.fileno(), 0, 10_000)
    assert (top / "f").stat().st_size == 10_000
