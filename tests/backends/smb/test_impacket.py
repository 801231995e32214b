"""Ordinary work on impacket's server, which agrees to some things that it does not do."""

import errno
import fcntl
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.impacket_server import Impacket
from tests.support.mounts import mount_smb
from tests.support.processes import wait_until

DATA = os.urandom(3_000_000)


@pytest.fixture(scope="module")
def server():
    with Impacket() as server:
        yield server


@pytest.fixture(scope="module", params=["2.0", "1.0"])
def mount(server, request):
    with mount_smb(server, f"vers={request.param}") as mount:
        yield mount


@pytest.fixture
def there(server):
    return Path(tempfile.mkdtemp(dir=server.root))


@pytest.fixture
def here(mount, there):
    wait_until((mount.path / there.name).exists, "a new folder to show")
    return mount.path / there.name


def test_df(mount):
    report = subprocess.check_output(["df", "--output=size,avail", mount.path], timeout=60)
    assert all(int(figure) > 0 for figure in report.split()[2:])


def test_large_files_both_ways(here, there):
    (there / "down").write_bytes(DATA)
    wait_until((here / "down").exists, "a new file to show")
    assert (here / "down").read_bytes() == DATA
    (here / "up").write_bytes(DATA)
    assert (there / "up").read_bytes() == DATA
    subprocess.run(["cp", here / "down", here / "copy"], check=True, timeout=120)
    assert (there / "copy").read_bytes() == DATA


def test_a_tree_is_made_renamed_and_removed(here, there):
    (here / "a" / "b").mkdir(parents=True)
    for name in ("one", "zwölf"):
        (here / "a" / "b" / name).write_text(name)
    (here / "a").rename(here / "c")
    assert sorted(os.listdir(here / "c" / "b")) == ["one", "zwölf"]
    (here / "c" / "b" / "one").rename(here / "c" / "b" / "zwölf")
    assert (here / "c" / "b" / "zwölf").read_text() == "one"
    with pytest.raises(OSError) as caught:
        (here / "c").rmdir()
    assert caught.value.errno == errno.ENOTEMPTY
    shutil.rmtree(here / "c")
    assert os.listdir(there) == []


def test_a_long_listing(here, there):
    names = sorted(f"{number:0{200 + number % 4}}" for number in range(300))
    for name in names:
        (there / name).touch()
    wait_until(lambda: sorted(os.listdir(here)) == names, "the listing")


def test_appends(here, there):
    for line in ("one\n", "two\n"):
        with open(here / "log", "a") as log:
            log.write(line)
    assert (there / "log").read_text() == "one\ntwo\n"


def test_a_file_is_overwritten_with_less(here, there):
    (here / "f").write_text("a long first text")
    (here / "f").write_text("short")
    assert (there / "f").read_text() == (here / "f").read_text() == "short"


def test_a_write_past_the_end(here, there):
    with open(here / "f", "wb", buffering=0) as file:
        file.write(b"start")
        file.seek(200_000)
        file.write(DATA[:200_000])
    assert (there / "f").read_bytes() == b"start".ljust(200_000, b"\0") + DATA[:200_000]


def test_a_truncation_harms_nothing_even_if_it_cannot_be_done(here, there):
    (here / "f").write_text("a long text")
    with pytest.raises(OSError) as caught:
        os.truncate(here / "f", 4)
    assert caught.value.errno == errno.EOPNOTSUPP
    os.truncate(here / "f", 11)
    os.truncate(here / "f", 12)
    assert (there / "f").read_text() == "a long text\0"


def test_opening_to_write_leaves_the_times_alone(server):
    (path := server.root / "times").touch()
    before = path.stat().st_mtime
    with mount_smb(server, "vers=1.0") as fresh:
        open(fresh.path / path.name, "r+").close()
    assert path.stat().st_mtime == before


@pytest.mark.parametrize(("version", "mtime"), [("2.0", 1e9), ("1.0", -1)])
def test_the_gaps_that_the_manual_names(server, there, version, mtime):
    (there / "f").touch()
    os.utime(there / "f", (1e9, 1e9))
    with mount_smb(server, f"vers={version}") as one, mount_smb(server, f"vers={version}") as two:
        paths = [mount.path / there.name / "f" for mount in (one, two)]
        with open(paths[0]) as first, open(paths[1]) as second:
            fcntl.flock(first, fcntl.LOCK_EX)
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
        subprocess.run(["touch", "-c", "-a", "-d", "2020-01-01", paths[0]], check=True, timeout=60)
    assert (there / "f").stat().st_mtime == mtime
