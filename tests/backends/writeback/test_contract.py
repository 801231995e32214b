"""What returns at once, what waits, and what the server gets."""

import errno
import os
import stat

import pytest

from tests.support.checks import contents, fails_with, sh
from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.tripwire import CHANGE


def test_changes_return_and_show_while_the_server_takes_none(desk, program):
    desk.given(old=b"old", doomed=b"x")
    with desk.withheld():
        program.run("""
            os.makedirs('a/b'); write('a/b/f', b'data'); os.symlink('b/f', 'a/link')
            os.utime('a/b/f', (5, 7)); os.rename('a', 'c'); os.rename('old', 'c/moved')
            os.unlink('doomed')
            assert sorted(os.listdir('.')) == ['c'] and read('c/link') == b'data'
            assert sorted(os.listdir('c')) == ['b', 'link', 'moved']
            number = os.stat('c/b/f').st_ino
        """)
        assert (desk.disk / "doomed").exists()
    assert desk.mount.sync() == []
    assert (desk.disk / "c/b/f").read_bytes() == b"data"
    assert (desk.disk / "c/b/f").stat().st_mtime == 7
    assert sorted(os.listdir(desk.disk)) == ["c"]
    desk.mount.make_the_kernel_forget()
    program.run("assert os.stat('c/b/f').st_ino == number")


def test_a_new_file_keeps_its_number_if_the_server_gives_it_a_removed_files_id(desk, program):
    desk.given(doomed=b"x")
    with desk.wire.trap("hold reply") as trap:
        program.run("os.unlink('doomed')")
        assert trap.sprung.wait(20)
        program.run("write('f', b'data'); number = os.stat('f').st_ino")
        wait_until(lambda: desk.mount.status()["pending_changes"] == 1, "the new file to arrive")
    assert desk.mount.sync() == []
    desk.mount.make_the_kernel_forget()
    program.run("assert os.listdir('.') == ['f'] and os.stat('f').st_ino == number")


def test_changes_arrive_without_being_asked_for(desk):
    (desk.top / "f").write_bytes(b"data")
    with open(desk.top / "log", "ab", buffering=0) as log:
        log.write(b"line")
        wait_until(lambda: contents(desk.disk) == {"f": b"data", "log": b"line"}, "both")


def test_what_is_made_and_removed_is_never_sent(desk, program):
    with desk.wire.trap("hold request") as trap:
        program.run("os.mkdir('d'); write('d/t', b'x'); os.unlink('d/t'); os.rmdir('d')")
        program.run("import tempfile\nwith tempfile.TemporaryFile(dir='.') as t: t.write(b'x')")
        wait_until(lambda: not desk.mount.status()["pending_changes"], "an empty journal")
        assert not trap.sprung.is_set()


def test_a_file_that_is_written_and_renamed_is_sent_once(desk, program, kind):
    # On 9P a create, a write, a setattr, a link and a removal.
    desk.given(warm=b"up")
    (desk.top / "warm").unlink()
    desk.given()
    with desk.wire.trap("hold request", 2 if kind == "samba" else 6, [CHANGE]) as trap:
        program.run("write('.t', b'data'); os.utime('.t', (5, 7)); os.rename('.t', 'f')")
        assert desk.mount.sync() == []
        assert not trap.sprung.is_set()
    assert contents(desk.disk) == {"f": b"data"}


@pytest.mark.parametrize("size", [10, 3 << 20])
def test_a_replacement_is_whole_at_every_step(desk, program, size):
    desk.given(f=b"old")
    program.start(f"write('t', b'n' * {size}); os.rename('t', 'f')")
    seen = set()
    wait_until(
        lambda: seen.add((desk.disk / "f").read_bytes()) or b"n" * size in seen, "the new one"
    )
    assert (program.outcome(), seen) == (OK, {b"old", b"n" * size})
    assert desk.mount.sync() == []
    assert os.listdir(desk.disk) == ["f"]


@pytest.mark.parametrize(
    "waiting",
    [
        "os.fsync(file)",
        "os.write(os.open('d/e/f', os.O_WRONLY | os.O_SYNC), b'data')",
        "os.fsync(os.open('d/e', os.O_RDONLY))",
        "fcntl.flock(file, fcntl.LOCK_EX)",
    ],
    ids=["fsync", "O_SYNC", "folder", "lock"],
)
def test_these_wait_for_the_file_and_the_names_that_lead_to_it(desk, program, waiting):
    with desk.withheld() as trap:
        program.run("os.makedirs('d/e'); file = os.open('d/e/f', os.O_CREAT | os.O_RDWR)")
        program.run("os.write(file, b'data')")
        assert program.runs_into(trap, waiting)
        assert not program.is_done(0.2)
    assert program.outcome() == OK
    assert (desk.disk / "d/e/f").read_bytes() == b"data"


def test_an_unlock_waits_for_what_was_changed_under_the_lock(desk, program):
    desk.given(lock=b"", journal=b"hot")
    program.run("file = os.open('lock', os.O_RDWR); fcntl.flock(file, fcntl.LOCK_EX)")
    program.run("write('data', b'new'); os.unlink('journal'); fcntl.flock(file, fcntl.LOCK_UN)")
    assert contents(desk.disk) == {"lock": b"", "data": b"new"}


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        ("mv a t; mv b a; mv t b", {"a": b"2", "b": b"1"}),
        ("mv a t; mkdir a; mv t a/a; rm b", {"a": {"a": b"1"}}),
        (
            "mkdir -p d/e; mv a d/e; sync d/e d; mv d/e t; rmdir d; mv t d",
            {"d": {"a": b"1"}, "b": b"2"},
        ),
        ("mkdir -p d/e; sync d/e; mv d/e e; mv d e; mv a b", {"e": {"d": {}}, "b": b"1"}),
        ("echo -n x >>a; mv a b; echo -n y >>b", {"b": b"1xy"}),
    ],
)
def test_renames_that_depend_on_each_other(desk, program, script, outcome):
    desk.given(a=b"1", b=b"2")
    # In one process, so that no step is delivered before the next.
    calls = {
        "mv": "os.rename({0!r}, os.path.join({1!r}, os.path.basename({0!r})) "
        "if os.path.isdir({1!r}) else {1!r})",
        "mkdir": "os.makedirs({last!r})", "rm": "os.unlink({0!r})", "rmdir": "os.rmdir({0!r})",
        "sync": "os.fsync(os.open({0!r}, os.O_RDONLY))",
        "echo": "open({last!r}[2:], 'a').write({1!r})",
    }  # fmt: skip
    steps = (step.split() for step in script.split(";"))
    program.run("\n".join(calls[verb].format(*words, last=words[-1]) for verb, *words in steps))
    assert contents(desk.top) == outcome
    assert desk.mount.sync() == []
    assert contents(desk.disk) == outcome


def test_the_first_change_in_a_folder_meets_the_server_s_refusal(site, kind):
    (closed := site.disk / "closed").mkdir()
    (closed / "f").touch()
    sh(f"mount --bind {closed} {closed}; mount -o remount,bind,ro {closed}", "/")
    try:
        top = site.mount("writeback").path / "closed"
        for call in (lambda: (top / "new").touch(), (top / "d").mkdir, (top / "f").unlink):
            with fails_with(errno.EROFS, errno.EACCES):
                call()
    finally:
        sh(f"umount -l {closed}", "/")


def test_the_journal_is_private_and_has_one_daemon(desk, tmp_path):
    journal = desk.mount.status()["journal"]
    assert journal.startswith(str(desk.mount.state))
    assert stat.S_IMODE(os.stat(journal).st_mode) == 0o700
    second = desk.mount.again_on(tmp_path)
    assert second.returncode == 32
    assert second.stderr.count("\n") == 1 and "another writeback mount" in second.stderr
    assert f"process {desk.mount.process.pid}," in second.stderr
