"""The daemon dies, or its server is gone, with work left."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import sqlite3
import subprocess
import threading
import time
from pathlib import Path

import pytest

from tests.support.checks import contents, python, sh
from tests.support.mounts import command
from tests.support.processes import stop, wait_until
from tests.support.programs import Program
from tests.support.tripwire import at_each_step, await_step

BIG = b"b" * 400_000
CHANGES = {
    "create": ("write('n', b'new')", {"f": b"first", "g": b"g", "n": b"new"}),
    "large": ("write('f', b'b' * 400_000)", {"f": BIG, "g": b"g"}),
    "append": ("with open('f', 'ab') as f: f.write(b'+')", {"f": b"first+", "g": b"g"}),
    "long log": (
        "with open('n', 'ab') as f: f.write(b'b' * 400_000)",
        {"f": b"first", "g": b"g", "n": BIG},
    ),
    "patch": ("with open('f', 'r+b') as f: f.write(b'F')", {"f": b"First", "g": b"g"}),
    "replace": ("write('t', b'new'); os.rename('t', 'f')", {"f": b"new", "g": b"g"}),
    "swap": (
        "os.rename('f', 't'); os.rename('g', 'f'); os.rename('t', 'g')",
        {"f": b"g", "g": b"first"},
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_kill_after_each_request_applies_nothing_twice(desk, change):
    code, outcome = CHANGES[change]

    def attempt(number):
        (desk.top / f"{number}").mkdir()
        desk.given(**{f"{number}/f": b"first", f"{number}/g": b"g"})
        with desk.wire.trap("hold reply", number) as trap:
            with Program() as program:
                program.enter(desk.top / f"{number}").run(code)
            await_step(trap, desk.mount)
            stop(desk.mount.process)
        desk.mount.kill_and_remount()
        assert desk.mount.sync() == []
        assert contents(desk.disk / f"{number}") == outcome
        (desk.top / "trusted").touch()
        return trap.sprung.is_set()

    at_each_step(attempt)


@pytest.mark.parametrize("is_removed", [False, True])
@pytest.mark.parametrize("flag", ["0", "os.O_APPEND"])
def test_a_write_that_a_kill_cut_off_is_not_taken_for_another_clients(
    desk, program, flag, is_removed
):
    """Samba shows the mtime that was set before it, for as long as any handle is open."""
    desk.given(f=b"..")
    program.run(f"f = os.open('f', os.O_RDWR | {flag}); os.write(f, b'1'); os.fsync(f)")
    with desk.wire.trap("hold reply") as trap:
        program.run("time.sleep(0.02); os.write(f, b'2')")
        assert trap.sprung.wait(20)
        stop(desk.mount.process)
    desk.mount.kill_and_remount()
    if is_removed:
        (desk.top / "trusted").touch()
        (desk.top / "f").unlink()
    assert desk.mount.sync() == []
    whole = {"f": b"12" if flag == "0" else b"..12"}
    assert contents(desk.disk) == ({"trusted": b""} if is_removed else whole)


@pytest.mark.parametrize("code", ["os.unlink('f')", "write('t', b'new'); os.rename('t', 'f')"])
def test_an_append_that_the_next_mount_completes_is_no_conflict_for_who_saw_it(desk, code):
    desk.given(f=b"..")
    with desk.wire.trap("hold reply") as trap, Program() as program:
        program.enter(desk.top).run("with open('f', 'ab') as f: f.write(b'1')")
        assert trap.sprung.wait(20)
        stop(desk.mount.process)
    with Program() as program:
        with desk.wire.trap("hold reply") as trap:
            desk.mount.kill_and_remount()
            assert trap.sprung.wait(20)
            program.enter(desk.top).run("assert os.stat('f').st_size == 3")
        assert desk.mount.sync() == []
        program.run(f"write('trusted', b''); {code}")
    assert desk.mount.sync() == []
    assert contents(desk.disk).get("f") == (b"new" if "rename" in code else None)


@pytest.mark.parametrize("size", [5, 3])
def test_a_cut_and_a_write_outlast_two_lost_replies(desk, size):
    def attempt(number):
        name = f"{number}"
        desk.given(**{name: b"first"})
        with desk.wire.trap("lose reply") as first, Program() as program:
            code = (
                f"f = os.open({name!r}, os.O_RDWR); os.ftruncate(f, {size}); os.pwrite(f, b'+', 9)"
            )
            # Armed by the first loss, before the next connection gets through.
            first.meanwhile = lambda: traps.append(
                stack.enter_context(desk.wire.trap("lose reply", number))
            )
            with contextlib.ExitStack() as stack:
                traps = []
                program.enter(desk.top).run(code + "; os.close(f)")
                assert desk.mount.sync() == []
        assert (desk.disk / name).read_bytes() == b"first"[:size].ljust(9, b"\0") + b"+"
        return traps[0].sprung.is_set()

    at_each_step(attempt)


@pytest.mark.parametrize("flags", ["os.O_APPEND", "os.O_TRUNC", "0"])
def test_a_lost_reply_to_a_write_makes_no_conflict_of_the_next_change(desk, program, flags):
    def attempt(number):
        name = f"{number}"
        desk.given(**{name: b"first"})
        program.run(f"f = os.open({name!r}, os.O_WRONLY | {flags})")
        with desk.wire.trap("lose reply", number, meanwhile=(desk.disk / "busy").touch) as trap:
            program.run("os.write(f, b'second')")
            assert desk.mount.sync() == []
        (desk.disk / "busy").unlink(missing_ok=True)
        program.run(f"os.close(f); os.unlink({name!r})")
        assert desk.mount.sync() == [] and os.listdir(desk.disk) == []
        return trap.sprung.is_set()

    at_each_step(attempt)


def status_without_a_daemon(mount):
    environment = os.environ | {"XDG_STATE_HOME": str(mount.state)}
    said = subprocess.run(
        [command("smbfuse"), "status", "--json"], env=environment, capture_output=True
    )
    return [each for each in json.loads(said.stdout) if each["state"] == "unmounted"]


def test_an_unmount_without_the_server_leaves_the_work_to_the_next_mount(desk):
    with desk.wire.outage():
        (desk.top / "f").write_bytes(b"data")
        assert desk.mount.unmount() == 0
    assert "1 changes stay in the journal" in desk.mount.log
    [report] = status_without_a_daemon(desk.mount)
    assert (report["pending_changes"], report["pending_bytes"]) == (1, 4)
    desk.mount.__enter__()
    wait_until(lambda: contents(desk.disk) == {"f": b"data"}, "its delivery")


@pytest.mark.parametrize("ending", ["unmount", "SIGTERM"])
def test_the_daemon_delivers_before_it_ends(desk, ending):
    desk.sh("for n in $(seq 30); do echo $n >$n; done")
    desk.mount.unmount() if ending == "unmount" else desk.mount.process.terminate()
    assert desk.mount.process.wait(60) == 0
    assert len(contents(desk.disk)) == 30
    assert list(desk.mount.state.rglob("*.sqlite*")) == []
    desk.mount.__enter__()


def test_any_prefix_of_the_log_is_a_journal_of_whole_files_in_order(desk, tmp_path):
    journal = desk.mount.status()["journal"]
    with desk.wire.outage():
        for number in range(12):
            (desk.top / f"{number:02}").write_bytes(b"%d" % number * 3000)
        stop(desk.mount.process)
        shutil.copytree(journal, tmp_path / "whole")
        with open(f"{journal}/journal.sqlite-wal", "r+b") as log:
            log.truncate(os.path.getsize(log.name) - 200_001)
    desk.mount.kill_and_remount()
    assert desk.mount.sync() == []
    found = contents(desk.disk)
    assert 0 < len(found) < 12 and sorted(found) == [f"{n:02}" for n in range(len(found))]
    assert all(found[name] == b"%d" % int(name) * 3000 for name in sorted(found)[:-1])
    # And a power cut may take the record of what has been delivered.
    stop(desk.mount.process)
    shutil.rmtree(journal)
    shutil.copytree(tmp_path / "whole", journal)
    (desk.disk / max(found)).unlink()
    desk.mount.kill_and_remount()
    assert desk.mount.sync() == []
    assert len(contents(desk.disk)) == 12


def test_a_journal_of_a_later_version_is_left_alone(desk):
    path = f"{desk.mount.status()['journal']}/journal.sqlite"
    stop(desk.mount.process)
    sh(f"sqlite3 {path} 'pragma user_version = 2'", "/")
    with pytest.raises(AssertionError, match="is of version 2; use a newer smbfuse"):
        desk.mount.kill_and_remount()
    sh(f"sqlite3 {path} 'pragma user_version = 1'", "/")
    desk.mount.__enter__()


def kill_during(desk, script, cwd, seconds):
    timer = threading.Timer(seconds, desk.mount.process.kill)
    timer.start()
    subprocess.run(["bash", "-c", f"cd {cwd}; {script}"], capture_output=True, timeout=120)
    timer.join()
    desk.mount.kill_and_remount()


def test_rsync_and_git_go_on_after_kills(desk, tmp_path):
    sh("mkdir -p tree/sub; for n in $(seq 60); do seq $((n * 99)) >tree/sub/$n; done", tmp_path)
    kill_during(desk, f"rsync -rt tree {desk.top}", tmp_path, 0.3)
    sh(f"rsync -rt --delete tree {desk.top}", tmp_path)
    git = "git -c user.name=t -c user.email=t@example.invalid"
    desk.sh(f"cd tree; git init -q; {git} add sub/1; {git} commit -qm one")
    kill_during(desk, f"{git} add . && {git} commit -qm two", desk.top / "tree", 0.5)
    desk.sh("find tree/.git -name '*.lock' -delete")
    desk.sh(f"cd tree; {git} add .; {git} commit -qm three --allow-empty")
    assert desk.mount.sync() == []
    assert contents(desk.disk / "tree/sub") == contents(tmp_path / "tree/sub")
    assert (
        sh("git fsck --no-dangling --no-progress; git ls-files | wc -l", desk.disk / "tree")
        == "60\n"
    )


def test_sqlite_keeps_each_commit_across_kills(desk):
    desk.sh("sqlite3 db 'create table t (n, filler)'")
    code = """
    import sqlite3
    db = sqlite3.connect(sys.argv[1], isolation_level=None, timeout=90)
    for n in range(10**4):
        db.execute("insert into t values (?, randomblob(5000))", (n,))
        print(n)
    """
    committed = 0
    for pause in (0.013, 0.031, 0.057):
        with python(code, desk.top / "db") as writer:
            assert writer.stdout.readline()
            time.sleep(pause)
            stop(desk.mount.process)
            committed += 1 + len(writer.stdout.readlines())
        desk.mount.kill_and_remount()
    desk.sh("sqlite3 db '.timeout 90000' 'select count(*) from t'")
    assert desk.mount.sync() == []
    with sqlite3.connect(desk.disk / "db") as db:
        assert db.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert committed <= db.execute("select count(*) from t").fetchone()[0] <= committed + 3


def test_a_journal_that_the_first_release_wrote_is_delivered(site, kind):
    port, dump = site.server.port, (Path(__file__).parent / "journal-1.sql").read_text()
    identity = {
        "samba": f'["smb", "127.0.0.1", {port}, "share", [], "root"]',
        "diod": f'["9p", "tcp!127.0.0.1!{port}", "{site.disk}", "root"]',
    }[kind]
    mount = site.new_mount("writeback")
    name = hashlib.sha256(f"0 {identity}".encode()).hexdigest()[:24]
    (folder := mount.state / "smbfuse/writeback" / name).mkdir(parents=True)
    with contextlib.closing(sqlite3.connect(folder / "journal.sqlite")) as database:
        database.executescript(dump)
    (site.disk / "old").mkdir()
    (site.disk / "old" / re.search(r"\.smbfuse-part-1-[-\w]+", dump)[0]).write_bytes(b"he")
    with mount:
        assert mount.sync() == []
        assert os.readlink(mount.path / "old/link") == "large"
    assert sorted(os.listdir(site.disk / "old")) == ["d", "large", "link"]
    assert (site.disk / "old/large").read_bytes() == b"head".ljust(300_000, b"\0")
    assert contents(site.disk / "old/d") == {"caf\xe9": b"first+"}
    assert (site.disk / "old/d/caf\xe9").stat().st_mtime == 7
