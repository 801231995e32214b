"""`smbfuse versions`, `snapdir`, and how `status` shows a snapshot."""

import errno
import json
import os
import random
import shutil
from datetime import datetime

import pytest

from smbfuse.cli import dates
from tests.office.conftest import deliver, mounted, sh, smbfuse
from tests.support.office import ME, OUTSIDER, PRIVATE, Office
from tests.support.relay import Relay

FIRST, SECOND, THIRD = (f"@GMT-2024.01.{day}-12.00.00" for day in (10, 20, 30))
LARGE = random.Random(1).randbytes(9 << 20)
WAYS = ["plain", "offline", "smb1", "host"]
TOKYO = {"env": os.environ | {"TZ": "JST-9"}}


@pytest.fixture(scope="module")
def office():
    def write(name, data, day):
        (path := server.root / "d" / name).parent.mkdir(0o777, exist_ok=True)
        path.write_bytes(data)
        moment = datetime.fromisoformat(f"2024-01-{day}T08:30Z").timestamp()
        os.utime(path, (moment, moment))

    with Office() as server:
        (server.root / server.new_folder()).rename(server.root / "d")
        write("f.txt", b"one", "05")
        write("same", b"same", "05")
        write("gone/e\u0301", b"deleted", "05")
        write("gone/large", LARGE, "05")
        write("kept/large", LARGE, "05")
        server.put("d/private")
        server.set_acl("d/private")
        (server.root / server.new_folder()).rename(server.root / "hr")
        server.smbcacls("hr", "-D", "ACL:Everyone:ALLOWED/OI|CI/FULL")
        server.mark_inherited("hr")
        server.put("hr/f")
        server.put("d/public then")
        server.take_snapshot(FIRST)
        server.set_acl("d/public then")
        shutil.rmtree(server.root / "hr")
        server.take_snapshot(SECOND)
        write("f.txt", b"second", "25")
        shutil.rmtree(server.root / "d/gone")
        (server.root / "d/kept/large").unlink()
        (server.root / "later").mkdir()
        server.take_snapshot(THIRD)
        write("f.txt", b"the present", "31")
        yield server


@pytest.mark.parametrize("way", WAYS)
def test_versions_lists_each_distinct_one_in_local_time(mounts, way):
    assert smbfuse("versions", mounts(way).root / "d/f.txt", **TOKYO).splitlines()[1:] == [
        "2024-01-10 21:00:00  2024-01-05 17:30:00  3 B",
        "2024-01-30 21:00:00  2024-01-25 17:30:00  6 B",
    ]


def test_versions_of_what_is_deleted_unchanged_or_a_folder(mounts):
    def sizes(name):
        return [each["size"] for each in json.loads(smbfuse("versions", top / name, "--json"))]

    top = mounts().root / "d"
    assert (sizes("gone/\xe9"), sizes("same"), sizes("gone")) == ([7], [], [len(LARGE) + 7])
    assert len(sizes(".")) == 2
    assert "no snapshot has it" in smbfuse("versions", top / "never", code=32)


@pytest.mark.parametrize(
    ("when", "wanted"),
    [("2024-01-29", "one"), ("30 Jan 2024", "second"), ("2024-01-30 20:59", "one"),
     ("2024-01-25 17:30", "second"), (FIRST, "one"), ("yesterday", "second")],
)  # fmt: skip
def test_restore_picks_the_version_by_its_date(mounts, tmp_path, when, wanted):
    smbfuse("versions", mounts().root / "d/f.txt", "--restore", when, "--to", tmp_path, **TOKYO)
    assert (tmp_path / "f.txt").read_text() == wanted


@pytest.mark.parametrize("way", WAYS)
def test_restore_overwrites_nothing(office, mounts, way):
    mount = mounts(way)
    path = mount.root / "d/f.txt"
    for _ in "12":
        smbfuse("versions", path, "--restore", "2024-01-10", **TOKYO)
    assert "exists" in smbfuse("versions", path, "--restore", "now", "--to", path, code=32)
    deliver(mount)
    copies = {each.name: each.read_text() for each in (office.root / "d").glob("f*")}
    sh(path.parent, "rm f\\ *")
    deliver(mount)
    assert copies == {
        "f.txt": "the present", "f (2024-01-10 210000).txt": "one",
        "f (2024-01-10 210000 2).txt": "one",
    }  # fmt: skip


@pytest.mark.parametrize("way", ["plain", "offline"])
def test_a_deleted_folder_comes_back_whole_and_a_private_file_private(office, mounts, way):
    top = mounts(way).root / "d"
    smbfuse("versions", top / "gone/\xe9", "--restore", "last week")
    assert sh(top, "cat gone/*; rm -r gone") == "deleted"
    smbfuse("versions", top / "gone", "--restore", "last week")
    deliver(mounts(way))
    sh(office.root, f"diff -r d/gone {office.snapshots / FIRST}/d/gone")
    assert (top / "gone/large").stat().st_mtime == datetime.fromisoformat(
        "2024-01-05T08:30Z"
    ).timestamp()
    smbfuse("versions", top / "private", "--restore", FIRST, "--to", top / "copy")
    assert office.acl("d/copy") == PRIVATE
    sh(top, "rm -r gone copy")
    deliver(mounts(way))


def test_no_restored_copy_is_more_public_than_its_file(office, mounts, tmp_path):
    def restore(path, *more):
        said = smbfuse("versions", top / path, "--restore", FIRST, "--json", *more)
        return os.path.relpath(json.loads(said)["path"], top)

    top = mounts().root
    copies = restore("hr/f"), restore("hr/f", "--to", top / "d/hr"), restore("d/public then")
    for copy in copies:
        getting = f'get "{copy}" /dev/null'
        assert (office.smbclient(ME, getting), office.smbclient(OUTSIDER, getting)) == (True, False)
        (top / copy).unlink()
    restore("d/private", "--to", tmp_path)
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600


def test_a_restore_that_cannot_be_done_says_why_and_leaves_nothing(mounts, tmp_path):
    path = mounts().root / "d/kept/large"
    assert "cannot read the date" in smbfuse("versions", path, "--restore", "01/02/03", code=1)
    assert "the oldest is of 2024" in smbfuse("versions", path, "--restore", "2020-01-01", code=32)
    sh("/", f"mount -t tmpfs -o size=5M none {tmp_path}")
    try:
        said = smbfuse("versions", path, "--restore", "now", "--to", tmp_path, code=32)
        assert "No space left" in said and os.listdir(tmp_path) == []
    finally:
        sh("/", f"umount {tmp_path}")


@pytest.mark.parametrize("way", WAYS)
def test_snapdir(office, mounts, way, tmp_path):
    mount = mounts(way, "snapdir")
    top = mount.root / "d"
    assert ".snapshots" not in os.listdir(top)
    assert sorted(os.listdir(top / ".snapshots")) == [FIRST, SECOND, THIRD]
    assert os.listdir(mount.root / "later/.snapshots") == [THIRD]
    assert (top / "f.txt").read_text() == "the present"
    assert sh(top, "cat .snapshots/*/f.txt") == "oneonesecond"
    assert "+the present" in sh(top, f"! diff -u .snapshots/{FIRST}/f.txt f.txt")
    script = (
        f"cd .snapshots/{FIRST}; ls {top}; sleep 1.1; ls {top}; /bin/pwd; cp -r kept {tmp_path}"
    )
    assert f"{top}/.snapshots/{FIRST}\n" in sh(top, script)
    assert (tmp_path / "kept/large").read_bytes() == LARGE
    sh(top, f"cp .snapshots/{FIRST}/kept/large back; cmp back {tmp_path}/kept/large; rm back")
    old = top / ".snapshots" / FIRST
    for change in (
        lambda: (old / "f.txt").write_text("x"), (old / "f.txt").unlink, (old / "new").mkdir,
        (top / ".snapshots/new").touch, lambda: (top / "same").rename(old / "moved"),
    ):  # fmt: skip
        with pytest.raises(OSError) as raised:
            change()
        assert raised.value.errno == errno.EROFS
    assert not os.access(old / "f.txt", os.W_OK) and not (old / ".snapshots").exists()
    deliver(mount)


def test_a_real_entry_wins_and_without_the_option_there_is_none(office, mounts):
    (office.root / "real").mkdir()
    (office.root / "real/.snapshots").write_text("real")
    assert (mounts("plain", "snapdir").root / "real/.snapshots").read_text() == "real"
    assert not (mounts().root / "d/.snapshots").exists()


@pytest.mark.parametrize("way", ["plain", "smb1"])
def test_an_open_file_of_a_snapshot_outlasts_a_reconnect(office, way):
    with Relay(office.port) as relay, mounted(office, way, "snapdir", port=relay.port) as mount:
        descriptor = os.open(mount.root / f"d/.snapshots/{FIRST}/kept/large", os.O_RDONLY)
        relay.reset()
        assert os.pread(descriptor, 100, 8 << 20) == LARGE[8 << 20 :][:100]
        os.close(descriptor)
        assert (mount.root / "d/f.txt").read_text() == "the present"


def test_status_tells_a_snapshot_from_the_live_share(mounts):
    old = mounts(f"snapshot={FIRST}")
    assert (old.status()["snapshot"], mounts().status()["snapshot"]) == (FIRST, None)
    assert "not the live share" in smbfuse("status", old.path)


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("Yesterday", "2024-03-12 23:59:59"), ("yesterday 14:00", "2024-03-12 14:00:59"),
        ("yesterday at 2pm", "2024-03-12 14:00:59"), ("9:05", "2024-03-13 09:05:59"),
        ("12 am", "2024-03-13 00:00:59"), ("last Friday", "2024-03-08 23:59:59"),
        ("wed noon", "2024-03-06 12:00:59"), ("3 days ago", "2024-03-10 23:59:59"),
        ("2h ago", "2024-03-13 08:00:00"), ("an hour ago", "2024-03-13 09:00:00"),
        ("last month", "2024-02-13 23:59:59"), ("24.12.2023", "2023-12-24 23:59:59"),
        ("Dec 24", "2023-12-24 23:59:59"), ("March 1st, 2024", "2024-03-01 23:59:59"),
        ("2024-03-01T07:08:09", "2024-03-01 07:08:09"), ("29 feb 8:00", "2024-02-29 08:00:59"),
    ],
)  # fmt: skip
def test_dates_as_people_type_them(text, last):
    assert str(datetime.fromtimestamp(dates.parse(text, datetime(2024, 3, 13, 10))[1])) == last


@pytest.mark.parametrize(
    "text", ["", "soon", "3/4/2024", "25:00", "2024-02-30", "999999 years ago"]
)
def test_what_is_no_date_or_could_be_two_is_refused(text):
    with pytest.raises(ValueError):
        dates.parse(text, datetime(2024, 3, 13, 10))
