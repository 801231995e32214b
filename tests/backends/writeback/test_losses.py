"""Ways in which another client, a lock or a full server can cost data or a name."""

import os
import signal

from tests.support.checks import contents, fill_disk, small_disk
from tests.support.processes import stop, wait_until
from tests.support.programs import Program
from tests.support.sites import Site
from tests.support.tripwire import at_each_step, await_step

SWAP = "os.rename('f', 't'); os.rename('g', 'f'); os.rename('t', 'g')"


def cleaned_up_at(step, desk, ours, theirs=lambda folder: None):
    """Another client removes the temporary files while one of our requests is on its way.

    Returns whether there was such a request, and the contents of the files that the server ends
    up with.
    """
    top, disk = desk.top / f"{step}", desk.disk / f"{step}"
    top.mkdir()
    desk.given(**{f"{step}/f": b"first", f"{step}/g": b"second"})
    with Program() as program, desk.wire.trap("hold request", step) as trap:
        program.enter(top).run(f"{ours}\nos.kill({desk.mount.process.pid}, signal.SIGSTOP)")
        try:
            theirs(disk)
        finally:
            desk.mount.process.send_signal(signal.SIGCONT)
        await_step(trap, desk.mount)
        for path in disk.glob(".smbfuse-part-*"):
            path.unlink(missing_ok=True)
    desk.mount.sync()
    return trap.sprung.is_set(), sorted(contents(disk).values())


def test_an_append_to_a_file_that_they_removed_while_it_was_open_here_is_kept(desk, program):
    """SMB goes on listing the removed file until our close."""
    desk.given(f=b"old")
    program.run("f = os.open('f', os.O_WRONLY | os.O_APPEND)")
    with desk.site.new_mount() as other:
        (other.path / desk.top.name / "f").unlink()
    program.run("os.write(f, b'ours'); os.fsync(f); os.close(f)")
    complaints = desk.mount.sync()
    assert (len(complaints), desk.conflict_copies()) == (1, [b"ours"])


def test_a_conflict_copy_outlasts_its_temporary_file(desk):
    def attempt(step):
        ours = "with open('f', 'ab') as f: f.write(b'ours')"
        is_sprung, found = cleaned_up_at(step, desk, ours, lambda disk: (disk / "f").unlink())
        assert found == [b"ours", b"second"]
        return is_sprung

    at_each_step(attempt)


def test_a_write_in_place_outlasts_the_temporary_file_of_its_conflict_copy(desk):
    def attempt(step):
        ours = "with open('f', 'r+b') as f: f.write(b'ours')"
        is_sprung, found = cleaned_up_at(
            step, desk, ours, lambda disk: (disk / "f").write_bytes(b"theirs")
        )
        assert [data[:4] for data in found] == [b"ours", b"seco", b"thei"]
        return is_sprung

    at_each_step(attempt)


def test_a_clean_up_of_temporary_files_takes_neither_of_two_swapped_files(desk):
    def attempt(step):
        is_sprung, found = cleaned_up_at(step, desk, SWAP)
        assert found == [b"first", b"second"]
        return is_sprung

    at_each_step(attempt)


def test_a_refused_save_over_a_locked_file_leaves_the_old_file(kind):
    with Site(kind) as site, small_disk(site.disk, "1m"), Program() as program:
        mount = site.mount("writeback")
        (mount.path / "f").write_bytes(b"old")
        assert mount.sync() == []
        fill_disk(site.disk)
        program.enter(mount.path).run("f = os.open('f', os.O_RDWR); fcntl.flock(f, fcntl.LOCK_EX)")
        program.run("write('t', b'n' * 100_000)")
        program.attempt("os.rename('t', 'f')")
        program.attempt("os.close(f)")
        assert mount.sync()
        wait_until(lambda: not list(site.disk.glob("*smbfuse-*")), "the last close")
        assert sorted(os.listdir(site.disk)) == ["f", "filler"]
        assert (site.disk / "f").read_bytes() == b"old"


def test_sync_saves_and_drops_a_swap_that_a_full_server_has_stopped(kind, tmp_path):
    with Site(kind) as site, small_disk(site.disk, "1m"), Program() as program:
        mount = site.mount("writeback")
        (mount.path / "f").write_bytes(b"first")
        (mount.path / "g").write_bytes(b"second")
        assert mount.sync() == []
        program.enter(mount.path).run(f"with open('f', 'ab') as f: f.write(bytes(2 << 20))\n{SWAP}")
        assert mount.sync()
        mount.run("sync", "--save", tmp_path)
        assert mount.sync() == []
        wait_until(lambda: sorted(os.listdir(mount.path)) == ["f", "g"], "both names")
        # As on a local disk, a part of the append may have been written before the disk was full.
        found = {name: data.rstrip(b"\0") for name, data in contents(site.disk).items()}
        assert found == {"f": b"first", "g": b"second"}


def test_an_append_under_a_lock_to_what_they_removed_is_kept(desk, program):
    desk.given(f=b"old")
    program.run("f = os.open('f', os.O_WRONLY | os.O_APPEND); fcntl.flock(f, fcntl.LOCK_EX)")
    (desk.disk / "f").unlink()
    program.run("os.write(f, b'ours'); os.fsync(f); os.close(f)")
    complaints = desk.mount.sync()
    assert (len(complaints), desk.conflict_copies()) == (1, [b"ours"])


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def test_a_lost_append_is_not_taken_for_the_end_of_another_clients_line(desk, program):
    desk.given(f=b"old\n")
    with desk.wire.trap("lose request", meanwhile=lambda: append(desk.disk / "f", b"11\n")) as trap:
        program.run("with open('f', 'ab') as f: f.write(b'1\\n')")
        assert trap.sprung.wait(20)
    assert desk.mount.sync() == []
    assert contents(desk.disk) == {"f": b"old\n11\n1\n"}


def test_a_lost_append_is_not_taken_for_an_old_line_of_a_log_that_was_trimmed(desk, program):
    desk.given(f=b"start\nok\nstop\n")
    with desk.wire.trap("lose request", meanwhile=lambda: os.truncate(desk.disk / "f", 9)) as trap:
        program.run("with open('f', 'ab') as f: f.write(b'ok\\n')")
        assert trap.sprung.wait(20)
    assert desk.mount.sync() == []
    assert contents(desk.disk) == {"f": b"start\nok\nok\n"}


def test_saving_a_swap_on_a_server_that_was_full_leaves_no_file_displaced(kind, tmp_path):
    with Site(kind) as site, small_disk(site.disk, "1m"), Program() as program:
        mount = site.mount("writeback")
        (mount.path / "f").write_bytes(b"first")
        (mount.path / "g").write_bytes(b"second")
        assert mount.sync() == []
        filler = fill_disk(site.disk)
        program.enter(mount.path).run(f"with open('f', 'ab') as f: f.write(bytes(200_000))\n{SWAP}")
        assert mount.sync()
        mount.run("sync", "--save", tmp_path)
        filler.unlink()
        assert mount.sync() == []
        assert sorted(os.listdir(site.disk)) == ["f", "g"]


def test_a_swap_that_a_kill_cut_off_is_given_up_without_a_daemon(desk, tmp_path):
    def attempt(step):
        top, disk = desk.top / f"{step}", desk.disk / f"{step}"
        top.mkdir()
        desk.given(**{f"{step}/f": b"first", f"{step}/g": b"second"})
        with Program() as program, desk.wire.trap("hold reply", step) as trap:
            program.enter(top).run(SWAP)
            await_step(trap, desk.mount)
            stop(desk.mount.process)
        desk.mount.unmount()
        saving = desk.mount.run("sync", "--save", tmp_path)
        desk.mount.remount_with("hard")
        assert "dropped" in saving.stderr or not trap.sprung.is_set(), saving.stderr
        desk.mount.sync()
        assert sorted(contents(disk).values()) == [b"first", b"second"]
        assert list(disk.glob("*smbfuse-*")) == []
        return trap.sprung.is_set()

    at_each_step(attempt)


def test_writes_to_a_rotated_log_bypass_the_journal(desk, program):
    desk.given(f=b"old")
    program.run("f = os.open('f', os.O_WRONLY | os.O_APPEND)")
    (desk.disk / "f").rename(desk.disk / "f.1")
    program.run("os.write(f, b'+'); os.fsync(f); os.write(f, b'more')")
    assert contents(desk.disk) == {"f.1": b"old+more"}


def test_an_append_to_a_log_that_is_rotated_before_the_next_mount_is_kept(desk, program):
    desk.given(f=b"old")
    program.run("f = os.open('f', os.O_WRONLY | os.O_APPEND)")
    program.run(f"os.write(f, b'+'); os.kill({desk.mount.process.pid}, signal.SIGKILL)")
    (desk.disk / "f").rename(desk.disk / "f.1")
    desk.mount.kill_and_remount()
    assert (len(desk.mount.sync()), desk.conflict_copies()) == (1, [b"+"])
