"""What a write that had no answer leaves of a file, on a link that keeps breaking."""

import itertools

import pytest

from tests.support.processes import wait_until
from tests.support.tripwire import Tripwire

DATABASE = b"SQLite format 3\0".ljust(4096, b".")
_numbers = itertools.count()


@pytest.fixture
def wired(relayed):
    """Yields the tripwire, a mount, and a folder with a cached `db`, there and on the server."""
    (site := relayed[0]).revive()
    (disk := site.disk / f"wired{next(_numbers)}").mkdir()
    (disk / "db").write_bytes(DATABASE)
    with Tripwire(site) as wire, site.new_mount("offline", relay=wire) as mount:
        wait_until(mount._answers, "the daemon to listen")
        top = mount.root / disk.name
        (top / "db-journal").write_bytes(b"log")
        assert (top / "db").read_bytes() == DATABASE and mount.sync() == []
        yield wire, mount, top, disk


def test_the_file_stays_cached(wired):
    wire, mount, top, disk = wired
    with open(top / "db", "r+b", buffering=0) as file, wire.trap("lose reply") as trap:
        file.write(b"ours")
        assert mount.sync() == [] and trap.sprung.is_set()
    mount.ask("offline")
    mount.kill_and_remount()
    assert (top / "db").read_bytes() == (disk / "db").read_bytes() == b"ours" + DATABASE[4:]


def test_our_own_log_does_not_pass_for_another_clients(wired):
    wire, mount, top, disk = wired
    with open(top / "db", "r+b", buffering=0) as database:
        with open(top / "db-journal", "r+b", buffering=0) as log, wire.trap("hold reply") as trap:
            log.write(b"a longer log")
            assert trap.sprung.wait(30)
            wait_until(lambda: (disk / "db-journal").stat().st_size > 3, "the write")
            mount.ask("offline")
        database.seek(100)
        database.write(b"ours")
    mount.ask("online")
    assert mount.sync() == []
    assert (disk / "db").read_bytes() == DATABASE[:100] + b"ours" + DATABASE[104:]
