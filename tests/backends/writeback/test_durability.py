"""What a power cut on either side, or a crash, would leave."""

import contextlib
import os
import shutil
import subprocess
import time

import pytest

from tests.support.checks import contents, sh
from tests.support.processes import spawn, wait_until
from tests.support.programs import OK, Program
from tests.support.sites import Site
from tests.support.tripwire import FLUSH, STEPS, at_each_step, await_step

# Each with the bytes that the journal must still hold, and which flush is the last that it needs.
CHANGES = {
    "small": ("write('n', b'data')", 4, 1),
    "medium": ("write('n', bytes(100_000))", 100_000, 1),
    "large, and its name": ("write('n', bytes(300_000))", 300_000, 2),
    "append": ("with open('f', 'ab') as f: f.write(b'+')", 1, 1),
    "in place": ("with open('f', 'r+b') as f: f.write(b'F')", 1, 1),
    "rename": ("os.rename('f', 'g')", 0, 1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_journal_and_sync_wait_for_the_server_s_flush(desk, program, change):
    code, size, number = CHANGES[change]
    desk.given(f=b"first")
    with desk.wire.trap("hold reply", number, [FLUSH]) as trap:
        program.run(code)
        syncing = desk.mount.start("sync")
        assert trap.sprung.wait(20)
        assert desk.mount.status()["pending_bytes"] == size
        with pytest.raises(subprocess.TimeoutExpired):
            syncing.wait(0.4)
    assert syncing.wait(20) == 0


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
@pytest.mark.parametrize("has_failed_before", [False, True])
def test_sync_fails_if_the_server_cannot_flush_a_folder(desk, has_failed_before):
    desk.given(f=b"first")
    with desk.wire.trap("fail reply", 1, [FLUSH], times=100) as trap:
        (desk.top / "f").rename(desk.top / "g")
        assert not has_failed_before or trap.sprung.wait(20)
        said = desk.mount.run("sync")
    assert said.returncode == 32 and f"cannot flush the folder '{desk.top.name}'" in said.stderr
    assert desk.mount.sync() == []


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_a_large_file_stays_in_the_journal_until_its_name_is_flushed(desk):
    with desk.wire.trap("fail reply", 2, [FLUSH], times=100):
        (desk.top / "n").write_bytes(bytes(300_000))
        assert desk.mount.run("sync").returncode == 32
        assert desk.mount.status()["pending_bytes"] == 300_000
    assert desk.mount.sync() == [] and contents(desk.disk) == {"n": bytes(300_000)}


@contextlib.contextmanager
def tracing_flushes(mount, trace):
    """Each line of `trace` begins with a thread's id, and names the file that it has flushed."""
    words = ["strace", "-fy", "-e", "fsync,fdatasync", "-o", trace, "-p", mount.process.pid]
    with spawn(words, stderr=subprocess.PIPE) as tracer:
        try:
            assert b"attached" in tracer.stderr.readline()
            yield
        finally:
            tracer.terminate()


def test_a_write_in_place_is_on_the_local_disk_before_it_is_sent(desk, program, tmp_path):
    desk.given(f=b"first")
    desk.mount.kill_and_remount()
    trace, journal = tmp_path / "trace", desk.mount.status()["journal"]
    with desk.withheld() as trap, tracing_flushes(desk.mount, trace):
        program.enter(desk.top).run("f = os.open('f', os.O_RDWR); os.write(f, b'F')")
        assert trap.sprung.wait(20)
    for path in (f"{journal}/journal.sqlite-wal", journal, os.path.dirname(journal)):
        assert f"<{path}>" in trace.read_text()


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_the_thread_that_answers_calls_makes_no_checkpoint(desk, tmp_path):
    with desk.wire.outage(), tracing_flushes(desk.mount, tmp_path / "trace"):
        (desk.top / "f").write_bytes(bytes(24 << 20))
        (desk.top / "f").unlink()
    lines = (tmp_path / "trace").read_text().splitlines()
    threads = {int(line.split()[0]) for line in lines if "journal.sqlite>" in line}
    assert threads and desk.mount.process.pid not in threads


def temp_files(folder):
    sizes = []
    for path in folder.rglob("*smbfuse-part-1-*"):
        with contextlib.suppress(FileNotFoundError):
            sizes.append(os.path.getsize(path))
    return sizes


@pytest.mark.parametrize("theirs", ["removes its folder", "takes the name of our new folder"])
def test_a_large_file_that_is_still_open_outlasts_its_temporary_file(desk, program, theirs):
    program.run("os.mkdir('d'); f = os.open('d/f', os.O_CREAT | os.O_WRONLY)")
    program.run("os.write(f, b'x' * 600_000)")
    wait_until(lambda: temp_files(desk.disk) == [600_000], "the first part")
    time.sleep(0.2)
    with desk.wire.outage():
        if theirs == "removes its folder":
            shutil.rmtree(desk.disk / "d")
        else:
            (desk.disk / "d").rename(desk.disk / "e")
            program.run("os.mkdir('e')")
    program.run("os.write(f, b'end'); os.fsync(f)")
    assert (desk.disk / "d/f").read_bytes() == b"x" * 600_000 + b"end"
    assert desk.mount.sync() and temp_files(desk.disk) == []


def test_a_file_that_has_been_synced_keeps_its_name(desk, program):
    desk.mount.kill_and_remount()
    program.enter(desk.top).run("f = os.open('db', os.O_CREAT | os.O_WRONLY); os.fsync(f)")
    with desk.wire.trap("hold reply") as trap:
        program.run("os.write(f, bytes(400_000))")
        assert trap.sprung.wait(20)
        assert os.listdir(desk.disk) == ["db"]
    assert desk.mount.sync() == []


@pytest.mark.parametrize("is_first", [True, False])
def test_a_large_file_has_a_temporary_name_until_it_is_closed(desk, program, is_first):
    desk.mount.kill_and_remount()
    program.enter(desk.top).run("pass" if is_first else "write('warm', b'')")
    program.run("f = os.open('video', os.O_CREAT | os.O_WRONLY); os.write(f, bytes(1 << 20))")
    wait_until(lambda: temp_files(desk.disk) == [1 << 20], "the first part")
    time.sleep(0.2)
    assert not (desk.disk / "video").exists()
    program.run("os.write(f, bytes(1 << 20)); os.close(f)")
    wait_until((desk.disk / "video").exists, "its name")
    assert os.path.getsize(desk.disk / "video") == 2 << 20


@pytest.mark.parametrize(
    "second",
    ["open('f', 'ab', 0).write(b'+')", "os.rename('f', 'g')", "os.utime('f')"],
    ids=["append", "rename", "touch"],
)
def test_a_file_belongs_to_the_user_who_made_it(second):
    with Site("diod") as site, Program() as one, Program() as other:
        mount = site.mount("writeback", "access=user")
        sh(f"mkdir -m 777 {site.disk}/d", "/")
        for program, uid in ((one, 1), (other, 2)):
            program.run(f"os.umask(0); os.setgid({uid}); os.setuid({uid})")
            program.enter(mount.path / "d").run(f"write('warm{uid}', b'')")
        one.run("write('f', b'data')")
        assert other.attempt(second) == OK
        assert mount.sync() == []
        [name] = [name for name in contents(site.disk / "d") if not name.startswith("warm")]
        assert (site.disk / "d" / name).stat().st_uid == 1


def test_fsync_fails_if_another_client_took_the_only_copy_of_a_part(site, wired, tmp_path):
    options = "writeback", "writeback_limit=512K", "actimeo=60"
    with site.new_mount(*options, relay=wired[0]) as mount, Program() as program:
        (mount.path / tmp_path.name).mkdir()
        disk = site.disk / tmp_path.name
        program.enter(mount.path / tmp_path.name).run("f = os.open('f', os.O_CREAT | os.O_WRONLY)")
        program.run("os.write(f, b'x' * 600_000); os.write(f, b'more')")
        wait_until(lambda: mount.status()["pending_bytes"] < 600_000, "room in the journal")
        with wired[0].outage():
            [temp_file] = disk.iterdir()
            temp_file.unlink()
        assert program.attempt("os.write(f, b'end'); os.fsync(f)") == "EIO"
        assert mount.sync()
        assert [path.name[:11] for path in disk.iterdir()] == ["f (conflict"]


def test_the_end_of_an_upload_outlasts_the_loss_of_its_start(site, wired, tmp_path):
    """Another client removes the temporary file, at each step after the journal dropped a part."""

    def attempt(step):
        (top := mount.path / f"{tmp_path.name}-{step}").mkdir()
        disk = site.disk / top.name
        program.enter(top).run("f = os.open('f', os.O_CREAT | os.O_WRONLY)")
        program.run("os.write(f, b'x' * 600_000); os.write(f, b'more')")
        wait_until(lambda: mount.status()["pending_bytes"] < 600_000, "room in the journal")
        with wired[0].trap("hold request", step) as trap:
            program.run("os.write(f, b'end'); os.close(f)")
            await_step(trap, mount)
            for path in disk.glob(".smbfuse-part-*"):
                path.unlink(missing_ok=True)
        complaints = mount.sync()
        [(name, data)] = contents(disk).items()
        if name == "f":
            assert data == b"x" * 600_000 + b"moreend"
        else:
            assert complaints and data[600_004:] == b"end"
        return trap.sprung.is_set()

    options = "writeback", "writeback_limit=512K", "actimeo=60"
    with site.new_mount(*options, relay=wired[0]) as mount, Program() as program:
        at_each_step(attempt)


@pytest.mark.parametrize(
    ("make", "check"),
    [
        ("write('t', b'new')", "read('f') == b'new'"),
        ("write('t', b'')", "read('f') == b''"),
        ("os.symlink('new', 't')", "os.readlink('f') == 'new'"),
    ],
    ids=["small", "empty", "symlink"],
)
def test_a_small_replacement_outlasts_its_temporary_file(desk, program, make, check):
    """A clean-up by another client may take it, at any step of its upload."""

    def clean_up():
        for path in desk.disk.glob(".smbfuse-part-*"):
            path.unlink()

    for step in STEPS:
        desk.given(f=b"old")
        with desk.wire.trap("lose request", step, meanwhile=clean_up) as trap:
            program.run(f"{make}; os.rename('t', 'f')")
            complaints = desk.mount.sync()
        assert complaints == [] and os.listdir(desk.disk) == ["f"]
        program.run(f"assert {check}; os.unlink('f')")
        desk.site.revive()
        if not trap.sprung.is_set():
            break
    assert step > 1
