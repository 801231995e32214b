"""Work that is done offline, its delivery, and its conflicts."""

import errno
import fcntl
import os
import random
import sqlite3
import subprocess
import threading
import time

import pytest

from tests.soak.writeback import tree
from tests.support.processes import wait_until

LARGE = random.Random(2).randbytes(2_500_000)
GIT = "git -c user.name=A -c user.email=a@example.com -c safe.directory=*"
WORK = f"""
printf 'Goedited\\033:wq\\r' > /tmp/keys$$; vim.tiny -u NONE -N -s /tmp/keys$$ notes >/dev/null 2>&1
rm /tmp/keys$$
make -s; sqlite3 db 'insert into t values (2)'; sqlite3 new.db 'create table t(x)'
{GIT} add -A; {GIT} commit -qm second
"""
CHECK = f"""
tail -1 built; sqlite3 db 'select sum(x) from t'; {GIT} log --format=%s; {GIT} fsck --no-dangling
{GIT} status -s
"""


def do_real_work(laptop):
    laptop.given(notes=b"text\n", Makefile=b"built: notes\n\tcp notes built\n")
    laptop.sh(f"sqlite3 db 'create table t(x); insert into t values (1)'; {GIT} init -q")
    laptop.sh(f"{GIT} add -A; {GIT} commit -qm first")
    assert laptop.mount.sync() == []
    laptop.cut()
    laptop.mount.kill_and_remount()
    laptop.sh(WORK)
    laptop.mount.kill_and_remount()
    assert laptop.sh(CHECK).split() == ["edited", "3", "second", "first"]
    assert laptop.back() == []
    assert tree(laptop.disk) == tree(laptop.top)
    assert laptop.sh(CHECK).split() == ["edited", "3", "second", "first"]


def test_vim_make_sqlite_and_git_work_offline_and_survive_a_kill(laptop):
    do_real_work(laptop)


def test_they_work_on_smb1_too(laptop_of):
    do_real_work(laptop_of("smb1"))


@pytest.mark.parametrize("server", ["drawterm", "ksmbd"])
def test_offline_work_is_delivered_to_other_servers(laptop_of, server):
    laptop = laptop_of(server)
    laptop.cached(edited=b"old\n", moved=b"moved\n", removed=b"", **{"folder/inside": b""})
    laptop.cut()
    laptop.sh("echo new >> edited; mv moved renamed; rm removed; mkdir made; echo new > made/new")
    if server != "ksmbd":
        with pytest.raises(OSError) as caught:
            os.rename(laptop.top / "renamed", laptop.top / "folder/renamed")
        assert caught.value.errno == errno.EXDEV
    laptop.mount.kill_and_remount()
    assert laptop.sh("cat edited renamed made/new") == "old\nnew\nmoved\nnew\n"
    assert laptop.back() == []
    assert sorted(os.listdir(laptop.disk)) == ["edited", "folder", "made", "renamed"]
    assert (laptop.disk / "edited").read_bytes() == b"old\nnew\n"
    assert (laptop.disk / "made/new").read_bytes() == b"new\n"


def test_names_can_be_made_moved_and_removed(laptop):
    laptop.cached(a=b"a", b=b"b", c=b"c", d=b"d", **{"dir/x": b"x", "old/y": b"y"})
    laptop.given(unread=b"unread", log=b"one\n")
    time.sleep(1.1)
    os.listdir(laptop.top)
    laptop.cut()
    laptop.sh("""
        mv a A; mv b dir/b; mv dir moved; rm -r old; mkdir -p new/deep; ln -s A link
        mv unread new/deep; echo two >> log; echo odd > 'a: b?'; chmod a-w A; touch -d 2001-02-03 A
        exec 3< c 4< d; rm c; echo new > d.tmp; mv d.tmp d; cat <&3 > c.read; cat <&4 > d.read
    """)
    laptop.mount.kill_and_remount()
    assert laptop.back() == []
    found = tree(laptop.top)
    assert found == {
        "A": b"a", "moved": {"b": b"b", "x": b"x"}, "new": {"deep": {"unread": b"unread"}},
        "link": "A", "log": b"one\ntwo\n", "a: b?": b"odd\n", "d": b"new\n", "c.read": b"c",
        "d.read": b"d",
    }  # fmt: skip
    assert len(os.listdir(laptop.disk)) == len(found)
    assert time.localtime((laptop.disk / "A").stat().st_mtime).tm_year == 2001


def write_at(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


THEIRS = {
    "edit": lambda path: write_at(path, 2_000_000, b"theirs"),
    "shorten": lambda path: path.write_bytes(b"theirs"),
    "replace": lambda path: (
        path.with_name("t").write_bytes(b"new"),
        path.with_name("t").rename(path),
    ),
    "remove": lambda path: path.unlink(),
}


@pytest.mark.parametrize("theirs", THEIRS)
def test_a_conflict_keeps_both_versions_whole(laptop, theirs):
    laptop.cached(edited=LARGE, appended=LARGE)
    laptop.cut()
    write_at(laptop.top / "edited", 1_000_000, b"ours")
    laptop.sh("echo -n ours >> appended")
    for name in ("edited", "appended"):
        THEIRS[theirs](laptop.disk / name)
    before = tree(laptop.disk)
    laptop.mount.kill_and_remount()
    assert len(laptop.back()) == 2
    wait_until(lambda: not laptop.mount.status()["pending_changes"], "the last flush")
    assert {name: data for name, data in tree(laptop.disk).items() if "(" not in name} == before
    assert laptop.copies() == [LARGE + b"ours", LARGE[:1_000_000] + b"ours" + LARGE[1_000_004:]]


def test_appends_of_both_sides_are_joined(laptop):
    laptop.cached(log=b"first\n")
    laptop.cut()
    laptop.sh("echo ours >> log")
    with open(laptop.disk / "log", "ab") as log:
        log.write(b"theirs\n")
    assert laptop.back() == []
    assert (laptop.disk / "log").read_bytes() == b"first\ntheirs\nours\n"


def test_an_edit_just_before_the_link_fails_is_kept_whole(laptop):
    laptop.cached(file=LARGE)
    with open(laptop.top / "file", "r+b", buffering=0) as file:
        file.write(b"ours")
        laptop.cut()
    laptop.given(file=b"theirs")
    assert len(laptop.back()) == 1
    assert laptop.copies() == [b"ours" + LARGE[4:]]


@pytest.mark.parametrize("steps", ["write remove", "remove write", "write replace"])
def test_our_append_to_a_removed_log_does_not_hide_theirs(laptop, steps):
    laptop.cached(log=b"old\n")
    laptop.cut()
    with open(laptop.top / "log", "ab", buffering=0) as log:
        for step in steps.split():
            if step == "write":
                log.write(b"ours\n")
            else:
                laptop.sh("rm log" if step == "remove" else "echo new > t; mv t log")
        with open(laptop.disk / "log", "ab") as theirs:
            theirs.write(b"theirs\n")
        laptop.back()
    laptop.mount.sync()
    assert (laptop.disk / "log").read_bytes().startswith(b"old\ntheirs\n")
    assert [each["kind"] for each in laptop.pending()] == [
        "copy" if "replace" in steps else "removal"
    ]


def test_a_removed_file_that_is_still_open_spares_their_edit(laptop):
    laptop.cached(file=b"old")
    laptop.cut()
    with open(laptop.top / "file", "rb"):
        (laptop.top / "file").unlink()
        laptop.given(file=b"their work")
        assert ["not removed" in each for each in laptop.back()] == [True]
    time.sleep(0.5)
    assert tree(laptop.disk) == {"file": b"their work"}


def is_locked_for(mount, path):
    script = f"import fcntl; fcntl.lockf(open({str(path)!r}, 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    return (
        subprocess.run(["python3", "-Sc", script], capture_output=True, timeout=60).returncode != 0
    )


@pytest.mark.parametrize("locked", ["before", "during"])
def test_open_files_and_their_locks_go_on(laptop, locked):
    laptop.cached(file=b"0123456789", other=b"other")
    with (
        laptop.site.new_mount() as colleague,
        open(laptop.top / "file", "r+b", buffering=0) as file,
        open(laptop.top / "other", "rb", buffering=0) as other,
    ):
        if locked == "before":
            fcntl.lockf(file, fcntl.LOCK_EX)
        laptop.cut()
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert is_locked_for(laptop.mount, laptop.top / "file")
        file.write(b"a")
        os.fsync(file.fileno())
        assert other.read(2) == b"ot"
        assert laptop.back() == []
        wait_until(
            lambda: is_locked_for(colleague, colleague.root / laptop.top.name / "file"), "it"
        )
        file.write(b"b")
        os.fsync(file.fileno())
        assert (file.read(), other.read()) == (b"23456789", b"her")
    assert (laptop.disk / "file").read_bytes() == b"ab23456789"


def test_a_lock_that_did_not_keep_a_writer_out_is_lost(laptop):
    laptop.cached(file=b"old")
    with open(laptop.top / "file", "r+b", buffering=0) as file:
        laptop.cut()
        fcntl.lockf(file, fcntl.LOCK_EX)
        laptop.given(file=b"their work")
        assert laptop.back() == []
        time.sleep(1.5)
        with pytest.raises(OSError) as caught:
            file.write(b"ours")
        assert caught.value.errno == errno.EIO
    assert laptop.mount.sync() == []
    assert tree(laptop.disk) == {"file": b"their work"}


def test_delivery_waits_for_another_clients_lock(laptop):
    laptop.cached(file=b"old")
    laptop.cut()
    write_at(laptop.top / "file", 0, b"new")
    with laptop.site.new_mount() as other, open(other.root / laptop.top.name / "file", "r+b") as it:
        fcntl.lockf(it, fcntl.LOCK_EX, 1, 1 << 30)
        assert ["has the file locked" in each for each in laptop.back()] == [True]
        assert (laptop.disk / "file").read_bytes() == b"old"
    assert laptop.mount.sync() == []
    assert (laptop.disk / "file").read_bytes() == b"new"


def test_sqlite_works_through_outages(laptop):
    database = sqlite3.connect(laptop.top / "db", isolation_level=None)
    database.execute("create table t(x)")

    def flap():
        for _ in range(4):
            for step in (laptop.relay.cut, laptop.relay.resume, lambda: laptop.mount.ask("online")):
                time.sleep(0.15)
                step()

    (flapping := threading.Thread(target=flap)).start()
    count = 0
    try:
        while flapping.is_alive():
            database.execute("insert into t values (randomblob(3000))")
            count += 1
    finally:
        flapping.join()
        database.close()
    assert laptop.back() == []
    with sqlite3.connect(laptop.disk / "db") as stored:
        assert stored.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert stored.execute("select count(*) from t").fetchall() == [(count,)]


@pytest.mark.parametrize(
    ("script", "result"),
    [
        ("echo -n new > new", {"old": b"old", "new": b"new"}),
        ("mv old moved", {"moved": b"old"}),
        ("mkdir new", {"old": b"old", "new": {}}),
    ],
)
def test_a_direct_change_whose_reply_never_comes_is_journaled(new_laptop, script, result):
    laptop = new_laptop("actimeo=60")
    laptop.cached(old=b"old")
    laptop.relay.lose_replies()
    (cutting := threading.Timer(1, laptop.relay.cut)).start()
    laptop.sh(script)
    cutting.join()
    assert tree(laptop.top) == result
    assert laptop.back() == []
    assert tree(laptop.disk) == result


def test_a_full_journal_says_so_at_once(new_laptop):
    laptop = new_laptop("writeback_limit=1M")
    os.listdir(laptop.top)
    laptop.cut()
    with pytest.raises(OSError) as caught, open(laptop.top / "big", "wb", buffering=0) as big:
        for _ in range(20):
            big.write(bytes(100_000))
    assert caught.value.errno == errno.ENOSPC
    assert laptop.back() == []
    assert (laptop.disk / "big").stat().st_size >= 1_000_000


def test_our_commit_is_delivered_although_their_refs_win(laptop):
    def on_server(script):
        return subprocess.check_output(
            ["bash", "-ec", script], cwd=laptop.disk, text=True, timeout=30
        )

    laptop.given(a=b"1", b=b"1")
    on_server(f"{GIT} init -q; {GIT} add -A; {GIT} commit -qm first")
    tree(laptop.top)
    laptop.cut()
    ours = laptop.sh(f"echo 2 > a; {GIT} commit -qam ours; {GIT} gc -q; {GIT} rev-parse HEAD")
    on_server(f"echo 2 > b; {GIT} commit -qam theirs")
    laptop.back()
    assert on_server(f"{GIT} log --format=%s").split() == ["theirs", "first"]
    assert f"dangling commit {ours}" in on_server(f"{GIT} fsck --no-reflogs")


def test_a_save_with_a_lock_file_and_a_temporary_file_survives_a_kill(laptop):
    """These are the kinds of step that an office suite takes."""
    laptop.cached(**{"a.odt": b"old"})
    laptop.cut()
    laptop.sh(
        "set -C; echo me > '.~lock.a.odt#'; exec 3<> a.odt; flock 3; echo new > lu1.tmp; "
        "sync lu1.tmp; exec 3>&-; mv lu1.tmp a.odt; rm '.~lock.a.odt#'"
    )
    laptop.mount.kill_and_remount()
    assert tree(laptop.top) == {"a.odt": b"new\n"}
    assert laptop.back() == []
    assert tree(laptop.disk) == {"a.odt": b"new\n"}
