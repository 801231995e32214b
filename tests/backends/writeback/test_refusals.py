"""A server or a local disk without room, and the journal's limit."""

import contextlib
import errno
import os
import pty
import shutil
import subprocess

import pytest

from smbfuse.backends.writeback.model.patch import Piece, PieceKind
from smbfuse.backends.writeback.storage import location
from smbfuse.backends.writeback.storage.store import Store, StoreError
from tests.support.checks import contents, fails_with, fill_disk, opened, sh, small_disk
from tests.support.mounts import command
from tests.support.processes import wait_until
from tests.support.programs import OK, Program
from tests.support.samba import Samba
from tests.support.sites import Site
from tests.support.tripwire import Tripwire

LARGE = b"L" * (3 << 20)


@pytest.fixture
def full(kind):
    """A mount, and its server's disk, which has room for 1 MiB."""
    with Site(kind) as site, small_disk(site.disk, "1m"):
        mount = site.mount("writeback")
        (mount.path / "first").touch()
        yield mount, mount.path, site.disk


def test_a_refused_file_holds_up_nothing_else_and_is_tried_again(full):
    mount, top, disk = full
    (top / "large").write_bytes(LARGE)
    with opened(top / "large") as file, fails_with(errno.ENOSPC):
        os.fsync(file)
    (top / "d").mkdir()
    (top / "d/small").write_bytes(b"small")
    said = mount.run("sync")
    assert said.returncode == 32
    assert f"refused: cannot write {top}/large: No space left on device" in said.stderr
    assert "1 refused" in mount.run("status").stdout
    assert (disk / "d/small").read_bytes() == b"small" and not (disk / "large").exists()
    assert (top / "large").read_bytes() == LARGE
    sh(f"mount -o remount,size=9m {disk}", "/")
    wait_until((disk / "large").exists, "another try", 60)
    assert mount.run("sync").returncode == 0
    assert contents(disk) == {"first": b"", "large": LARGE, "d": {"small": b"small"}}


def test_sync_saves_a_refused_replacement_and_leaves_the_old_file(full, tmp_path):
    mount, top, disk = full
    (top / "f").write_bytes(b"old")
    assert mount.sync() == []
    (top / "t").write_bytes(LARGE)
    (top / "t").rename(top / "f")
    assert mount.run("sync", "--save", top).returncode == 1
    assert f"saved as {tmp_path}/" in mount.run("sync", "--save", tmp_path).stderr
    assert (tmp_path / "f").read_bytes() == LARGE
    assert mount.run("sync").returncode == 0
    assert contents(disk) == {"first": b"", "f": b"old"}
    wait_until(lambda: (top / "f").stat().st_size == 3, "the old file to show")


@pytest.mark.parametrize("remedy, left", [("rm log", {}), (": >log", {"log": b""})])
def test_a_log_that_has_filled_the_server_can_be_removed_or_emptied(full, remedy, left):
    mount, top, disk = full
    (top / "log").write_bytes(b"first")
    assert mount.sync() == []
    with open(top / "log", "ab") as log:
        log.write(LARGE)
    assert mount.sync()
    sh(remedy, top)
    assert mount.sync() == []
    assert contents(disk) == {"first": b""} | left


def test_writers_wait_at_the_limit_and_a_larger_file_passes(site, wired):
    wire = wired[0]
    mount = site.mount("writeback", "writeback_limit=256K", "actimeo=60", relay=wire)
    (mount.path / "limit").mkdir()
    with Program() as program:
        program.enter(mount.path / "limit")
        with wire.trap("hold request") as trap:
            code = (
                "with open('f', 'wb', 0) as f:\n for n in range(99): f.write(bytes([n]) * 50_000)"
            )
            assert program.runs_into(trap, code)
            assert not program.is_done(0.3)
            assert 200_000 < mount.status()["pending_bytes"] < 320_000
        assert program.outcome() == OK
    assert mount.sync() == []
    assert (site.disk / "limit/f").read_bytes() == b"".join(bytes([n]) * 50_000 for n in range(99))
    assert mount.unmount() == 0


def test_a_full_local_disk_is_enospc_and_loses_nothing(site, wired, tmp_path):
    wire, taken = wired[0], 0
    with small_disk(tmp_path, "4m"):
        mount = site.mount(
            "writeback", f"writeback_dir={tmp_path}", "actimeo=60", "hard", relay=wire
        )
        (mount.path / "local").mkdir()
        with wire.outage(), opened(mount.path / "local/f") as file, fails_with(errno.ENOSPC):
            for _ in range(100):
                taken += os.write(file, b"x" * 65536)
        assert mount.sync() == []
        assert taken > 1 << 20 and (site.disk / "local/f").read_bytes() == b"x" * taken
        (mount.path / "local/g").write_bytes(b"y" * 500_000)
        assert mount.unmount() == 0
    assert (site.disk / "local/g").stat().st_size == 500_000


def test_sync_shows_a_bar_on_a_terminal(desk):
    ours, theirs = pty.openpty()
    with desk.withheld(), open(ours, "rb", 0) as terminal:
        (desk.top / "f").write_bytes(b"data")
        syncing = subprocess.Popen([command("smbfuse"), "sync", desk.mount.path], stderr=theirs)
        os.close(theirs)
        assert b"] 1 changes, 4 B to go" in terminal.read(200)
        terminal_stays = os.dup(ours)
    assert syncing.wait(30) == 0
    os.close(terminal_stays)


def test_df_counts_what_is_pending_and_a_write_that_cannot_fit_fails(kind):
    with Site(kind) as site, small_disk(site.disk, "16m"), Tripwire(site) as wire:
        mount = site.mount("writeback", "actimeo=60", "hard", relay=wire)
        (mount.path / "d").mkdir()
        free, taken = shutil.disk_usage(mount.path).free, 0
        with wire.outage(), opened(mount.path / "d/f") as file:
            os.ftruncate(file, 1 << 40)
            taken += os.write(file, bytes(6 << 20))
            assert free - shutil.disk_usage(mount.path).free == taken
            with fails_with(errno.ENOSPC):
                for _ in range(40):
                    taken += os.write(file, bytes(1 << 20))
            assert 15 << 20 <= taken <= 20 << 20
            os.ftruncate(file, 0)
        assert mount.sync() == []
        # What is removed makes room at once, and what is delivered does not count twice.
        for _ in range(3):
            (mount.path / "d/f").unlink()
            (mount.path / "d/f").write_bytes(bytes(14 << 20))
            assert mount.sync() == []
        assert mount.unmount() == 0


def test_a_writer_does_not_wait_for_ever_behind_refused_changes(kind):
    with Site(kind) as site, small_disk(site.disk, "64k"), Program() as program:
        mount = site.mount("writeback", "writeback_limit=2M")
        program.enter(mount.path).run("os.mkdir('d')")
        program.run("scratch = os.open('d/t', os.O_CREAT | os.O_RDWR); os.unlink('d/t')")
        code = "with open('d/f', 'wb', 0) as f:\n for _ in range(12): f.write(bytes(300_000))"
        assert program.attempt(code) == "ENOSPC"
        program.run("os.truncate('d/f', 0); write('d/g', b'fits')")
        program.run("os.close(scratch); os.chdir('/')")
        assert mount.sync() == []
        assert mount.unmount() == 0


@pytest.mark.parametrize("is_work_left", [False, True])
def test_cleaning_up_gives_room_back_and_takes_none(site, wired, tmp_path, is_work_left):
    wire, used = wired[0], []
    with small_disk(tmp_path, "50m"):
        options = "writeback", f"writeback_dir={tmp_path}", "actimeo=60", "hard"
        mount = site.mount(*options, relay=wire)
        (top := mount.path / f"tidy{is_work_left}").mkdir()
        with wire.outage():
            (top / "f").write_bytes(bytes(30 << 20))
        assert mount.sync() == []
        if is_work_left:
            with wire.outage():
                (top / "g").write_bytes(b"left")
                assert mount.unmount() == 0
        wait_until(
            lambda: used.append(shutil.disk_usage(tmp_path).used) or used[-1] < 1 << 20, "room"
        )
        assert max(used) < 40 << 20
        assert is_work_left or mount.unmount() == 0


def test_a_call_that_fails_for_a_full_local_disk_changes_nothing(site, wired, tmp_path):
    calls = (
        "os.unlink('a')", "os.rename('b', 'c')", "os.rename('b', 'a')", "os.mkdir('new')",
        "write('n', b'')", "os.utime('a', (5, 5))", "os.rmdir('d')", "os.symlink('a', 'link')",
    )  # fmt: skip
    with small_disk(tmp_path, "8m"), Program() as program:
        mount = site.mount("writeback", f"writeback_dir={tmp_path}", relay=wired[0])
        sh(f"cd {mount.path}; mkdir undone undone/d; cd undone; echo a >a; echo b >b", "/")
        program.enter(mount.path / "undone")
        assert mount.sync() == []
        before = contents(site.disk / "undone")
        program.run("write('warm', b''); os.unlink('warm')")
        filler = fill_disk(tmp_path)
        # The log may have room for a few more.
        program.attempt("for _ in range(99): os.utime('d', (9, 9))")
        assert [program.attempt(call) for call in calls] == ["ENOSPC"] * len(calls)
        filler.unlink()
        program.run("os.chdir('/')")
        assert mount.sync() == []
        assert contents(site.disk / "undone") == before == contents(mount.path / "undone")
        assert (site.disk / "undone/a").stat().st_mtime != 5
        assert mount.unmount() == 0


def _protect_by_mode(folder):
    folder.chmod(0o555)


def _protect_by_sticky_bit(folder):
    folder.chmod(0o1777)


@pytest.mark.parametrize("protect", [_protect_by_mode, _protect_by_sticky_bit])
def test_rm_waits_only_in_folders_where_the_server_would_refuse(protect):
    with Site("samba", server=Samba(user="daemon")) as site, Tripwire(site) as wire:
        for name in ("first", "second", "free", "protected"):
            sh(f"mkdir -m 777 {name}; touch {name}/f; chmod 666 {name}/f", site.disk)
        protect(site.disk / "protected")
        mount = site.mount("writeback", "actimeo=60", "prefetch=off", relay=wire)
        with Program() as program:
            program.enter(mount.path).run("""
                for name in os.listdir(): os.listdir(name)
                os.unlink('first/f'); os.unlink('second/f')
            """)
            assert program.attempt("os.unlink('protected/f')") == "EACCES"
            with wire.trap("hold request"):
                assert program.attempt("os.unlink('free/f')") == OK
                assert (site.disk / "free/f").exists()
        assert mount.sync() == []
        assert [path.parent.name for path in site.disk.glob("*/f")] == ["protected"]


@pytest.mark.parametrize("again", ["write('f', b'new')", "os.mkdir('f'); write('f/g', b'new')"])
def test_a_name_that_a_removed_file_still_holds_is_waited_for(desk, program, site, again):
    """SMB deletes a file at its last close. Until then its name is neither there nor free."""
    desk.given(f=b"old")
    with site.new_mount("nolease") if site.kind == "samba" else site.new_mount() as other:
        with open(other.path / desk.top.name / "f", "rb"):
            program.run(f"os.unlink('f'); {again}")
            complaints = desk.mount.sync()
            assert bool(complaints) == (site.kind == "samba")
            assert all("removed file open" in line for line in complaints[:1]), complaints
        wait_until(lambda: not desk.mount.sync(), "the name to be free")
    assert [path.read_bytes() for path in desk.disk.rglob("*") if path.is_file()] == [b"new"]
    assert os.listdir(desk.disk) == ["f"]


async def test_the_journal_keeps_room_for_a_checkpoint_that_comes_late(tmp_path):
    """A checkpoint copies the log. If the disk had no room for that, nothing could be delivered."""
    with small_disk(tmp_path, "4m"), contextlib.closing(Store(str(tmp_path), "//nas/x")) as store:
        with pytest.raises(StoreError, match="the disk that holds the journal is full"):
            for number in range(1, 100):
                store.check_room(65536)
                piece = Piece(number, PieceKind.APPEND, 0, 65536)
                store.commit([], {}, (1, piece, bytes(65536)), [], {})
        with contextlib.closing(location.connect(store.folder)) as database:
            database.execute("PRAGMA wal_checkpoint(PASSIVE)")
        assert number > 10 and shutil.disk_usage(tmp_path).free >= store.margin // 2
