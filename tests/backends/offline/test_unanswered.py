"""What a write that had no answer leaves of a file, on a link that keeps breaking."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.processes import wait_until
from tests.support.tripwire import ANY, STEPS, Tripwire, at_each_step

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


def test_an_earlier_round_of_ours_does_not_pass_for_another_clients_change(wired, relayed):
    wire, mount, top, disk = wired
    (top / "db-journal").unlink()
    assert mount.sync() == []
    path, end = top / "db", len(DATABASE)

    def deliver_until(size):
        """Goes offline before the answer to the request that gives the file this size."""
        for step in STEPS:
            with wire.trap("hold reply", step) as trap:
                relayed[0].revive()
                mount.ask("online")
                assert trap.sprung.wait(30)
                mount.ask("offline")
                wire.hang_up()
            if (disk / "db").stat().st_size == size:
                return
        pytest.fail(f"the file never had {size} bytes")

    mount.ask("offline")
    with open(path, "r+b", buffering=0) as file:
        file.truncate(end + 100)
        os.pwrite(file.fileno(), b"A" * 900, end - 10)
    deliver_until(end + 890)
    with open(path, "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"B" * 20, end + 20)
    expected = path.read_bytes()
    deliver_until(end + 100)
    relayed[0].revive()
    mount.ask("online")
    assert mount.sync() == [] and (disk / "db").read_bytes() == expected


@pytest.mark.parametrize(("found", "conflicts"), [(b"ours", 0), (b"hers", 1)])
def test_a_new_file_that_the_server_left_unfinished_is_known_by_its_data(wired, found, conflicts):
    """Samba can stop between the parts of a compound, after the write and before the stamp."""
    wire, mount, top, disk = wired
    mount.ask("offline")
    (top / "new").write_bytes(b"ours")
    with wire.trap("lose request", meanwhile=lambda: (disk / "new").write_bytes(found)) as trap:
        mount.ask("online")
        assert trap.sprung.wait(30)
    wait_until(lambda: not mount.status()["offline"], "the connection")
    assert len(mount.sync()) == conflicts
    assert {each.read_bytes() for each in disk.glob("new*")} == {b"ours", found}


def test_an_unanswered_rename_of_a_file_that_had_to_be_sent_first(wired, relayed):
    """The mount has yet to write in the target's folder, so it sends the rename directly."""
    wire, mount, top, disk = wired

    def attempt(step):
        (target := disk / f"to{step}/f").parent.mkdir()
        target.write_bytes(b"old")
        folder = top / target.parent.name
        wait_until((folder / "f").exists, "the folder")
        assert os.listdir(folder) == ["f"]

        def save():
            (top / "new").write_bytes(b"ours")
            (top / "new").rename(folder / "f")

        with ThreadPoolExecutor(1) as pool, wire.trap("hold reply", step) as trap:
            saving = pool.submit(save)
            wait_until(lambda: trap.sprung.is_set() or saving.done(), "a step")
            is_cut = trap.sprung.is_set()
            with wire.outage():
                wait_until(lambda: mount.status()["offline"], "the outage")
                saving.result(30)
                (folder / "f").rename(folder / "g")
        relayed[0].revive()
        wait_until(lambda: not mount.status()["offline"], "the connection")
        assert mount.sync() == []
        left = {each.name: each.read_bytes() for each in target.parent.glob("[fg]*")}
        assert left == {"g": b"ours"}
        return is_cut

    at_each_step(attempt)


@pytest.mark.parametrize("is_changed", [False, True])
def test_a_replaced_file_that_a_broken_rename_moved_aside_does_not_return(laptop, is_changed):
    """On SMB1 a rename moves its target aside first. The test leaves what an outage then would."""
    laptop.cached(new=b"new", old=b"old")
    laptop.cut()
    laptop.sh("mv new old; rm old")
    aside = (laptop.disk / "old").rename(laptop.disk / "smbfuse-old-2-0123abcd-old")
    if is_changed:
        aside.write_bytes(b"theirs")
    assert laptop.back() == []
    assert [each.read_bytes() for each in laptop.disk.iterdir()] == [b"theirs"] * is_changed


def test_a_folder_does_not_look_absent_when_the_link_fails_just_after_its_rename(wired):
    """The replica has the new name from the reply on, but the journal only after a `stat`."""
    wire, mount, top, disk = wired
    (top / "old").mkdir()
    (top / "old/f").touch()
    assert mount.sync() == []
    with ThreadPoolExecutor(1) as pool:
        with wire.trap("hold reply") as renamed:
            (top / "old").rename(top / "new")
            assert renamed.sprung.wait(30)
            wait_until((disk / "new").exists, "the rename")
            # The listing has expired by then, and waits for the rename to end.
            time.sleep(1.1)
            listing = pool.submit(os.listdir, top / "new")
            time.sleep(0.2)
            with wire.trap("hold reply", 1, ANY) as asked:
                renamed.release()
                assert asked.sprung.wait(30)
                mount.ask("offline")
        assert listing.result(30) == ["f"]


@pytest.mark.parametrize(("found", "conflicts"), [(b"", 0), (b"hers", 1)])
def test_a_symlink_that_was_left_as_an_empty_file_is_made_again(wired, found, conflicts):
    """SMB1 makes a symlink in several requests. The test leaves what an outage then would."""
    wire, mount, top, disk = wired
    mount.ask("offline")
    (top / "link").symlink_to("target")
    with wire.trap("hold request") as trap:
        mount.ask("online")
        assert trap.sprung.wait(30)
        (disk / "link").write_bytes(found)
        mount.ask("offline")
    mount.ask("online")
    assert len(mount.sync()) == conflicts
    assert [os.readlink(each) for each in top.glob("link*") if each.is_symlink()] == ["target"]


def test_our_version_stays_whole_if_their_append_joins_our_unanswered_one(wired, relayed):
    wire, mount, top, disk = wired
    (top / "log").write_bytes(b"old\n")
    assert mount.sync() == []
    with open(top / "log", "ab", buffering=0) as log, wire.trap("hold reply") as trap:
        log.write(b"ours\n")
        assert trap.sprung.wait(30)
        wait_until(lambda: (disk / "log").stat().st_size > 4, "the append")
        mount.ask("offline")
        wire.hang_up()
    with open(disk / "log", "ab") as theirs:
        theirs.write(b"theirs\n")
    with open(top / "log", "r+b", buffering=0) as log:
        log.write(b"O")
    relayed[0].revive()
    mount.ask("online")
    wait_until(lambda: not mount.status()["offline"], "the connection")
    assert len(mount.sync()) == 1
    left = {each.read_bytes() for each in disk.glob("log*")}
    assert left == {b"old\nours\ntheirs\n", b"Old\nours\n"}
