"""`smbfuse sync` and `status` when the server, the password or the daemon is gone."""

import contextlib
import json
import os
import subprocess

import pytest

from tests.support.checks import contents, sh, small_disk
from tests.support.processes import stop, wait_until
from tests.support.samba import PASSWORD
from tests.support.sites import Site
from tests.support.tripwire import Tripwire

SAVED = {
    "d": {"new": b"new\n", "sub": {}},
    "log.appended": b"line\n",
    "db.partial": b"\0XX\0\0",
}


@pytest.fixture
def own(site, wired, tmp_path):
    """A mount whose caches outlast an outage, its wire, and a folder in it and on the disk."""
    with site.new_mount("writeback", "hard", "actimeo=60", relay=wired[0]) as mount:
        (top := mount.path / tmp_path.name / "deep").mkdir(parents=True)
        sh(f"cd {top}; mkdir d; echo -n first | tee log db >gone", "/")
        assert mount.sync() == []
        yield mount, wired[0], top, site.disk / tmp_path.name / "deep"


@pytest.mark.parametrize("daemon", ["running", "killed", "unmounted"])
def test_save_needs_no_server_and_no_daemon(own, tmp_path, daemon):
    mount, wire, top, disk = own
    before, files = contents(disk), [os.open(top / "log", os.O_WRONLY | os.O_APPEND)]
    files += [os.open(top / "db", os.O_RDWR)]
    assert os.listdir(top / "d") == [] and (top / "gone").exists()
    with wire.outage():
        (top / "d/new").write_bytes(b"new\n")
        (top / "d/sub").mkdir()
        (top / "gone").unlink()
        os.write(files[0], b"line\n")
        os.pwrite(files[1], b"XX", 1)
        for file in files:
            os.close(file)
        if daemon != "running":
            mount.unmount() if daemon == "unmounted" else stop(mount.process)
        said = mount.run("sync", "--save", tmp_path / "saved", seconds=30)
        saved = contents(tmp_path / "saved" / tmp_path.name / "deep")
        assert saved.pop("db.partial.gaps").endswith(b"\n0 1\n3 2\n")
        assert saved == SAVED and said.returncode == 32 and "stay" not in said.stderr
    if daemon != "running":
        mount.__enter__() if daemon == "unmounted" else mount.kill_and_remount()
    assert mount.sync() == [] and contents(disk) == before


def test_what_the_journal_holds_can_be_read_without_the_server(site, wired, tmp_path):
    with site.new_mount("writeback", "actimeo=0", relay=wired[0]) as mount:
        (top := mount.path / tmp_path.name / "deep").mkdir(parents=True)
        file = os.open(top / "f", os.O_WRONLY | os.O_CREAT)
        os.fsync(file)
        with wired[0].outage():
            os.write(file, b"data")
            os.close(file)
            assert sh(f"cat {top}/f", "/", 20) == "data"
        assert mount.sync() == []


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_an_unsent_append_hides_anothers_only_until_it_is_delivered(site, wired, tmp_path):
    with site.new_mount("writeback", "actimeo=0", "hard", relay=wired[0]) as mount:
        log, on_disk = mount.path / tmp_path.name, site.disk / tmp_path.name
        on_disk.touch()
        with open(log, "ab+", 0) as file:
            with wired[0].trap("hold request") as trap:
                file.write(b"ours ")
                assert trap.sprung.wait(20)
                with on_disk.open("ab") as theirs:
                    theirs.write(b"theirs ")
                assert os.pread(file.fileno(), 99, 0) == b"ours "
            os.fsync(file)
            assert os.pread(file.fileno(), 99, 0) == on_disk.read_bytes() == b"theirs ours "


def test_a_rejected_password_is_named_and_does_not_stop_a_save(tmp_path):
    with Site("samba") as site, Tripwire(site) as wire:
        mount = site.mount("writeback", "actimeo=60", relay=wire)
        (mount.path / "d").mkdir()
        with wire.outage():
            (mount.path / "d/f").write_bytes(b"data")
            site.server.set_password("another")
        said = mount.run("sync").stderr
        assert "password" in said and "cannot be reached" not in said and PASSWORD not in said
        mount.run("sync", "--save", tmp_path)
        assert contents(tmp_path) == {"d": {"f": b"data"}}
        assert mount.unmount() == 0 and not list(mount.state.rglob("*.sqlite*"))


def _has_socket(pid):
    """One of its own, beyond the standard streams."""
    with contextlib.suppress(OSError):
        links = (os.readlink(each) for each in os.scandir(f"/proc/{pid}/fd") if int(each.name) > 2)
        return any(link.startswith("socket:") for link in links)


@pytest.mark.parametrize("is_bound", [False, True])
def test_both_commands_know_a_daemon_that_has_no_mount_here(own, tmp_path, is_bound):
    mount, wire, top, disk = own
    with wire.trap("hold reply") as trap, open(top / "log", "rb") as keeps_it_alive:
        (top / "f").write_bytes(b"data")
        assert trap.sprung.wait(20)
        if not is_bound:
            keeps_it_alive.close()
        subprocess.run(["umount", "-cl", mount.path], check=True)
        [report] = json.loads(mount.run_for_all("status", "--json").stdout)
        assert (report["state"], report["pid"]) == ("detached", mount.process.pid)
        assert f"process {mount.process.pid}" in mount.run("status").stdout
        syncing = mount.start("sync")
        # If it were slow to start, it would find the daemon gone.
        wait_until(lambda: _has_socket(syncing.pid), "the command to connect")
        with pytest.raises(subprocess.TimeoutExpired):
            syncing.wait(0.7)
        trap.release()
        assert syncing.wait(20) == 0 and (disk / "f").read_bytes() == b"data"
    assert mount.process.wait(20) == 0


def test_a_mount_without_writeback_warns_of_a_waiting_journal(own):
    mount, wire, top, disk = own
    with wire.outage():
        (top / "log").unlink()
        assert mount.unmount() == 0
    mount.remount_with("nowriteback")
    assert "warning: 1 changes to this source wait in the journal" in mount.log
    assert (disk / "log").exists()


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_it_also_warns_of_a_journal_that_a_daemon_holds_after_its_unmount(own):
    mount, wire, top, _ = own
    daemon = mount.process
    with wire.trap("hold reply") as trap, open(top / "log", "rb"):
        (top / "f").write_bytes(b"data")
        assert trap.sprung.wait(20)
        subprocess.run(["umount", "-cl", mount.path], check=True)
        mount.remount_with("nowriteback")
        assert "warning: 1 changes to this source wait in the journal" in mount.log
    assert daemon.wait(20) == 0


def test_status_check_fails_while_a_change_is_refused(kind):
    with Site(kind) as site, small_disk(site.disk, "64k"):
        mount = site.mount("writeback")
        assert mount.run("status", "--check").returncode == 0
        (mount.path / "f").write_bytes(bytes(200_000))
        assert mount.sync()
        plain, checked = mount.run("status"), mount.run("status", "--check")
        assert (plain.returncode, checked.returncode) == (0, 32)
        assert "WARNING" in plain.stdout.splitlines()[1]
        (mount.path / "f").unlink()
        wait_until(lambda: not mount.status()["pending_changes"], "an empty journal")


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
@pytest.mark.parametrize("damage", ["truncate -s 0", "rm", "shred -n 1"])
def test_a_damaged_journal_is_named_and_left_alone(own, damage):
    mount, wire, top, _ = own
    journal = mount.status()["journal"]
    with wire.outage():
        (top / "log").unlink()
        stop(mount.process)
    sh(f"umount -cl {mount.path}; {damage} {journal}/journal.sqlite", "/")
    if damage.startswith("shred"):
        os.unlink(f"{journal}/journal.sqlite-wal")
    before = contents(mount.state)
    for command in ("status", "sync"):
        said = mount.run_for_all(command)
        assert said.returncode == 32 and f"{journal} is damaged" in said.stdout + said.stderr
    assert "is damaged" in mount.again_on(mount.path).stderr
    assert contents(mount.state) == before


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_save_does_not_drop_half_of_a_swap(desk, program, tmp_path):
    desk.given(a=b"1", b=b"2")
    with desk.wire.outage():
        program.run("os.rename('a', 't'); os.rename('b', 'a'); os.rename('t', 'b')")
        desk.mount.run("sync", "--save", tmp_path)
    assert desk.mount.sync() == []
    assert contents(desk.disk) in ({"a": b"1", "b": b"2"}, {"a": b"2", "b": b"1"})
