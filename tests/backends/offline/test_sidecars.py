"""SQLite's logs stay with the version of the database that they were written for."""

import contextlib
import subprocess

import pytest

from tests.soak.writeback import tree


def insert(who):
    rows = "with recursive c(i) as (select 1 union all select i + 1 from c where i < 60)"
    return f"{rows} insert into t select '{who}', randomblob(300) from c;"


def sqlite(path, script):
    done = subprocess.run(["sqlite3", path, script], capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr) == (0, ""), done
    return done.stdout.split()


def writers(path):
    verdict, *names = sqlite(path, "pragma integrity_check; select distinct who from t order by 1")
    assert verdict == "ok"
    return names


@contextlib.contextmanager
def killed_after(path, script):
    """SQLite has the database open within the block, and gets no chance to tidy up."""
    pipe = subprocess.PIPE
    with subprocess.Popen(["sqlite3", path], stdin=pipe, stdout=pipe, text=True) as process:
        try:
            print(f"{script} select 'done';", file=process.stdin, flush=True)
            assert process.stdout.readline() == "done\n"
            yield
        finally:
            process.kill()


def offline_database(laptop, mode):
    table = "create table t(who, x); create index i on t(x);"
    sqlite(laptop.disk / "db", f"pragma journal_mode={mode}; {table} {insert('base')}")
    tree(laptop.top)
    laptop.cut()
    return laptop.top / "db", laptop.disk / "db"


def the_copy(laptop):
    [copy] = laptop.disk.glob("db (conflict *)")
    return copy


@pytest.mark.parametrize(
    ("mode", "begin", "kept"),
    [("wal", "", ["base", "ours"]), ("delete", "pragma cache_size=2; begin;", ["base"])],
    ids=["wal", "hot journal"],
)
def test_a_log_follows_our_database_into_the_conflict_copy(laptop, mode, begin, kept):
    ours, theirs = offline_database(laptop, mode)
    with killed_after(ours, begin + insert("ours")):
        pass
    laptop.mount.kill_and_remount()
    sqlite(theirs, insert("theirs"))
    assert len(laptop.back()) == 1
    assert "wrong database" in laptop.run("resolve", ours, "--mine", code=32)
    assert (writers(theirs), writers(the_copy(laptop))) == (["base", "theirs"], kept)


def test_the_log_of_an_open_database_follows_too(laptop):
    ours, theirs = offline_database(laptop, "wal")
    with killed_after(ours, insert("ours")):
        sqlite(theirs, insert("theirs"))
        assert len(laptop.back()) == 1
    laptop.mount.sync()
    assert writers(theirs) == ["base", "theirs"]
    assert writers(the_copy(laptop)) == ["base", "ours"]


def test_their_log_counts_as_a_change_to_the_database(laptop):
    ours, theirs = offline_database(laptop, "wal")
    sqlite(ours, insert("ours"))
    with killed_after(theirs, insert("theirs")):
        pass
    assert len(laptop.back()) == 1
    assert writers(theirs) == ["base", "theirs"]
    assert writers(the_copy(laptop)) == ["base", "ours"]


def test_theirs_discards_our_log_with_our_database(laptop):
    ours, theirs = offline_database(laptop, "wal")
    with killed_after(ours, insert("ours")):
        sqlite(theirs, insert("theirs"))
    laptop.back()
    laptop.pending()
    laptop.run("resolve", ours, "--theirs")
    assert list(tree(laptop.disk)) == ["db"]


def test_without_a_conflict_a_log_keeps_its_name(laptop):
    ours, theirs = offline_database(laptop, "wal")
    with killed_after(ours, insert("ours")):
        pass
    assert laptop.back() == []
    assert writers(theirs) == ["base", "ours"]
