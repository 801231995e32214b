"""Another client changes a name between our change and its delivery."""

import contextlib
import os
import re
import shutil
import time

import pytest

from tests.support.checks import contents, sh
from tests.support.processes import wait_until
from tests.support.programs import OK, Program
from tests.support.tripwire import Tripwire, at_each_step

OURS = {
    "overwrite": ("write('f', b'ours')", [b"ours"]),
    "patch": ("with open('f', 'r+b') as file: file.write(b'XX')", [b"XXeirs, and longer"]),
    "replace": ("write('t', b'ours'); os.rename('t', 'f')", [b"ours"]),
    "remove": ("os.unlink('f')", []),
    "remove and make": ("os.unlink('f'); write('f', b'ours')", [b"ours"]),
    "touch": ("os.utime('f', (1, 1))", []),
}
THEIRS = b"theirs, and longer"


@pytest.mark.parametrize("ours", OURS)
def test_their_edit_keeps_the_name(desk, between, ours):
    desk.given(f=b"first")
    told = between(OURS[ours][0], lambda: (desk.disk / "f").write_bytes(THEIRS))
    assert told and all("another client" in line and "/f: " in line for line in told)
    assert (desk.disk / "f").read_bytes() == THEIRS
    assert (desk.disk / "f").stat().st_mtime > 1
    assert desk.conflict_copies() == OURS[ours][1]
    assert len(os.listdir(desk.disk)) == 1 + len(OURS[ours][1])


def test_an_append_after_a_pause_does_not_hide_what_others_appended_during_it(site, tmp_path):
    on_disk = site.disk / tmp_path.name
    on_disk.write_bytes(b"first ")
    with site.new_mount("writeback", "actimeo=0.2") as mount:
        log = mount.path / tmp_path.name
        with open(log, "ab+", 0) as file:
            for look in (log.read_bytes, lambda: os.pread(file.fileno(), 99, 0)):
                with site.new_mount() as other, open(other.path / log.name, "ab") as theirs:
                    theirs.write(b"theirs ")
                expected = on_disk.read_bytes() + b"ours "
                time.sleep(0.3)
                file.write(b"ours ")
                assert look() == expected and log.stat().st_size == len(expected)


def test_an_edit_of_the_same_size_counts(desk, between):
    desk.given(f=b"first")
    assert between("write('f', b'ours')", lambda: (desk.disk / "f").write_bytes(b"FIRST"))
    assert ((desk.disk / "f").read_bytes(), desk.conflict_copies()) == (b"FIRST", [b"ours"])


@pytest.mark.parametrize("size", [4, 1 << 20])
def test_two_new_files_of_one_name(desk, between, size):
    assert between(
        f"write('n.txt', b'o' * {size})", lambda: (desk.disk / "n.txt").write_bytes(THEIRS)
    )
    assert (desk.disk / "n.txt").read_bytes() == THEIRS
    assert [path.read_bytes() for path in desk.disk.glob("n (conflict *).txt")] == [b"o" * size]


def test_two_new_folders_merge(desk, between):
    def theirs():
        (desk.disk / "d").mkdir()
        (desk.disk / "d/theirs").touch()

    assert between("os.mkdir('d'); write('d/ours', b'')", theirs) == []
    assert contents(desk.disk) == {"d": {"ours": b"", "theirs": b""}}


def test_appends_need_no_copy(desk, between):
    def theirs():
        with open(desk.disk / "log", "ab") as log:
            log.write(b"theirs\n")

    desk.given(log=b"first\n")
    assert between("with open('log', 'ab') as log: log.write(b'ours\\n')", theirs) == []
    assert (desk.disk / "log").read_bytes() == b"first\ntheirs\nours\n"


def test_a_folder_that_they_filled_stays(desk, between):
    (desk.top / "d").mkdir()
    desk.given(**{"d/ours": b""})
    assert between("os.unlink('d/ours'); os.rmdir('d')", (desk.disk / "d/theirs").touch)
    assert contents(desk.disk) == {"d": {"theirs": b""}}


def test_a_folder_that_they_removed_is_made_again(desk, between):
    (desk.top / "d/e").mkdir(parents=True)
    desk.given()
    assert between("write('d/e/f', b'ours')", lambda: shutil.rmtree(desk.disk / "d"))
    assert contents(desk.disk) == {"d": {"e": {"f": b"ours"}}}


def test_a_rename_of_what_they_removed_replaces_nothing(desk, between):
    desk.given(source=b"source", target=b"target")
    assert between("os.rename('source', 'target')", (desk.disk / "source").unlink)
    assert contents(desk.disk) == {"target": b"target"}


def test_sync_names_a_conflict_once_even_after_a_kill(desk, program):
    desk.given(f=b"first")
    (desk.disk / "new").write_bytes(THEIRS)
    program.run("write('new', b'ours'); os.fsync(os.open('new', os.O_RDONLY)); os.chdir('/')")
    desk.mount.kill_and_remount()
    first, second = desk.mount.run("sync"), desk.mount.run("sync")
    assert (first.returncode, second.returncode, second.stderr) == (32, 0, "")
    assert f"conflict: {desk.top}/new: another client made" in first.stderr


@pytest.mark.parametrize("theirs", ["remove", "replace"])
def test_an_append_to_what_they_took_away_is_kept(desk, between, theirs):
    def take_away():
        (desk.disk / "t").write_bytes(THEIRS)
        (desk.disk / "t").rename(desk.disk / "log")
        if theirs == "remove":
            (desk.disk / "log").unlink()

    desk.given(log=b"first\n")
    assert between("with open('log', 'ab') as log: log.write(b'ours\\n')", take_away)
    assert desk.conflict_copies() == [b"ours\n"]


@pytest.mark.parametrize("ours", ["overwrite", "patch", "touch", "rename"])
def test_what_they_change_during_an_outage_is_noticed(desk, program, ours):
    desk.given(f=b"first", g=b"ours")
    code, copies = OURS.get(ours, ("os.rename('g', 'f')", [b"ours"]))
    with desk.wire.trap("lose request", meanwhile=lambda: (desk.disk / "f").write_bytes(THEIRS)):
        program.run(code)
        assert desk.mount.sync()
    assert ((desk.disk / "f").read_bytes(), desk.conflict_copies()) == (THEIRS, copies)


def test_delivering_an_append_does_not_count_as_seeing_theirs(desk, between, program):
    def theirs():
        with open(desk.disk / "log", "ab") as log:
            log.write(b"theirs\n")

    desk.given(log=b"first\n")
    assert between("with open('log', 'ab') as log: log.write(b'ours\\n')", theirs) == []
    program.run("data = open('log', 'rb').read(); write('t', data); os.rename('t', 'log')")
    desk.mount.sync()
    assert b"theirs" in (desk.disk / "log").read_bytes()


def test_our_own_mtime_is_no_conflict_after_a_kill(desk, program):
    desk.given(f=b"first")
    with desk.wire.trap("hold reply") as trap:
        program.run("os.utime('f', (7, 7))")
        assert trap.sprung.wait(20)
        program.run("os.unlink('f'); os.chdir('/')")
        desk.mount.process.kill()
    desk.mount.kill_and_remount()
    assert desk.mount.sync() == []
    assert contents(desk.disk) == {}


@pytest.mark.parametrize("lock", ["flock", "lockf"])
@pytest.mark.parametrize("name", ["f", "new"])
def test_what_became_a_conflict_copy_while_it_was_open_takes_no_lock(
    desk, between, program, name, lock
):
    desk.given(f=b"first")
    ours = f"file = os.open({name!r}, os.O_RDWR | os.O_CREAT); os.write(file, b'ours')"
    assert between(ours, lambda: (desk.disk / name).write_bytes(THEIRS))
    assert program.attempt(f"fcntl.{lock}(file, fcntl.LOCK_EX)") == "ESTALE"
    program.run(f"fcntl.{lock}(os.open({name!r}, os.O_RDWR), fcntl.LOCK_EX)")


@pytest.mark.parametrize("flags, content", [("0", b""), ("0", b"4711"), ("os.O_TRUNC", b"")])
def test_two_mounts_that_make_one_lock_file_exclude_each_other(
    desk, program, rival, flags, content
):
    take = "fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)"
    make = f"file = os.open('job.lock', os.O_RDWR | os.O_CREAT | {flags})"
    with Program() as other:
        other.enter(rival.path / desk.top.name).run("write('warm', b'')")
        other.run(f"{make}; os.write(file, {content}); {take}")
        assert program.attempt(f"{make}; {take}") == "EAGAIN"
        other.run("fcntl.flock(file, fcntl.LOCK_UN)")
        assert program.attempt(take) == OK
        assert other.attempt(take) == "EAGAIN"
    assert desk.mount.sync() == []
    assert contents(desk.disk) == {"warm": b"", "job.lock": content}


@pytest.mark.parametrize("lost", ["its folder", "its rename"])
def test_a_file_that_never_got_its_path_takes_no_lock(desk, between, program, lost):
    (desk.top / "d").mkdir()
    desk.given(**{"d/f": b"first"})
    ours = "file = os.open('d/f', os.O_RDWR); "
    if lost == "its folder":
        assert between(ours + "os.rename('d', 'e')", (desk.disk / "e").touch)
    else:
        assert between(ours + "os.rename('d/f', 'lock')", (desk.disk / "d/f").unlink)
    assert program.attempt("fcntl.flock(file, fcntl.LOCK_EX)") == "ESTALE"


@pytest.mark.parametrize("repository", ["work/.git", "bare"])
def test_a_conflict_leaves_a_repository_usable_with_both_commits(desk, repository):
    git = f"git -c user.name=t -c user.email=t@example.invalid --git-dir={repository}"
    commits = sh(
        f"""mkdir work; git init -q --bare -b my_main {repository}
        tree=$({git} mktree </dev/null)
        for text in first ours theirs; do {git} commit-tree -m $text $tree; done
        """,
        desk.disk,
    ).split()
    (ref := desk.disk / repository / "refs/heads/my_main").write_text(commits[0] + "\n")
    path = f"{repository}/refs/heads/my_main"
    desk.mount.kill_and_remount()
    with Program() as program:
        program.enter(desk.top).run(
            f"write('{path}.t', b''); os.unlink('{path}.t'); read({path!r})"
        )
        program.run(
            f"write('{path}.lock', b'{commits[1]}\\n'); os.rename('{path}.lock', {path!r})\n"
            f"write('{ref}.t', b'{commits[2]}\\n'); os.rename('{ref}.t', '{ref}')"
        )
    assert desk.mount.sync()
    assert all(re.fullmatch("my_main|[A-Za-z0-9.-]+", name) for name in os.listdir(ref.parent))
    log = sh(
        f"{git} gc -q; git clone -q {repository} clone; {git} log --all --format=%s", desk.disk
    )
    assert sorted(log.split()) == ["ours", "theirs"]


def test_a_folder_called_refs_keeps_the_usual_name(desk, between):
    (desk.top / "refs").mkdir()
    desk.given()
    assert between("write('refs/a.bib', b'ours')", lambda: (desk.disk / "refs/a.bib").touch())
    assert len(list(desk.disk.glob("refs/a (conflict *).bib"))) == 1


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
@pytest.mark.parametrize("ending", ["os.close(f)", "os.fsync(f)"])
@pytest.mark.parametrize("theirs", ["append", "replace"])
def test_a_small_file_on_its_way_harms_none_of_theirs(desk, program, theirs, ending):
    def attempt(number):
        path, other = desk.disk / f"{number}", desk.disk / "t"
        with desk.wire.trap("hold request", number) as trap:
            program.start(
                f"f = os.open('{number}', os.O_CREAT | os.O_WRONLY, 0o600); os.write(f, b'ours')\n"
                f"os.utime(f, (7, 7)); {ending}"
            )
            wait_until(
                lambda: (
                    trap.sprung.is_set()
                    or (program.is_done() and not desk.mount.status()["pending_changes"])
                ),
                "a step",
            )
            with open(path if theirs == "append" else other, "ab") as file:
                file.write(THEIRS)
            if theirs == "replace":
                other.rename(path)
            before = path.stat()
        assert program.outcome() == OK
        desk.mount.sync()
        assert path.read_bytes().endswith(THEIRS)
        assert (path.stat().st_mode, path.stat().st_mtime) == (before.st_mode, before.st_mtime)
        assert not list(desk.disk.glob(".smbfuse-*"))
        return trap.sprung.is_set()

    at_each_step(attempt)


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_fsync_fails_if_the_lock_over_its_write_was_lost(desk, program):
    desk.given(f=b"first")
    program.run("f = os.open('f', os.O_RDWR); fcntl.flock(f, fcntl.LOCK_EX)")
    with desk.wire.trap("lose request", meanwhile=lambda: (desk.disk / "f").write_bytes(THEIRS)):
        assert program.attempt("os.write(f, b'F'); os.fsync(f)") == "EIO"
    assert desk.mount.sync()
    program.attempt("os.close(f)")
    wait_until(lambda: desk.mount.sync() == [], "the write to leave the journal")
    assert (desk.disk / "f").read_bytes() == THEIRS and len(desk.conflict_copies()) == 1


@pytest.mark.parametrize("call", ["os.mkdir('log')", "write('log', b'')", "os.rename('a', 'log')"])
def test_a_rotated_log_keeps_an_append_made_while_its_name_is_being_taken(site, call):
    (disk := site.disk / f"rotating-{call.partition('(')[0]}").mkdir()
    for name in ("log", "a"):
        (disk / name).touch()
    with contextlib.ExitStack() as stack:
        wire = stack.enter_context(Tripwire(site))
        mount = stack.enter_context(site.new_mount("writeback", "actimeo=0", relay=wire))
        logger, taker = (stack.enter_context(Program()).enter(mount.path / disk.name) for _ in "12")
        logger.run("log = os.open('log', os.O_WRONLY | os.O_APPEND)")
        (disk / "log").rename(disk / "log.1")
        # As the first change in its folder, this goes straight to the server.
        with wire.trap("hold reply") as trap:
            assert taker.runs_into(trap, call)
            logger.run("os.write(log, b'line')")
        assert taker.outcome() == OK
        logger.run("os.fsync(log); os.close(log)")
        mount.sync()
    assert b"line" in [path.read_bytes() for path in disk.iterdir() if path.is_file()]


def test_a_create_opens_their_new_file_although_its_name_has_clashed_elsewhere(desk, program):
    """After a clash of case, each create of that name first asks the server."""
    program.run("os.mkdir('d'); write('clash', b'')")
    program.attempt("write('CLASH', b'')")
    assert desk.mount.sync() == [] and os.listdir(desk.top / "d") == []
    (desk.disk / "d/clash").write_bytes(b"theirs ")
    program.run("with open('d/clash', 'ab') as f: f.write(b'ours')")
    desk.mount.sync()
    assert b"".join(sorted(contents(desk.disk / "d").values(), reverse=True)) == b"theirs ours"


def test_a_rotated_log_can_be_made_anew_while_an_append_to_it_is_pending(desk):
    desk.given(log=b"old\n")
    with open(desk.top / "log", "ab", buffering=0) as old:
        (desk.disk / "log").rename(desk.disk / "log.1")
        old.write(b"late\n")
        with open(desk.top / "log", "ab") as new:
            new.write(b"new\n")
    assert desk.mount.sync() == []
    assert contents(desk.disk) == {"log.1": b"old\nlate\n", "log": b"new\n"}
