"""git, rsync, tar, SQLite and fio."""

import sqlite3

import pytest

from tests.support.checks import contents, python, sh

pytestmark = pytest.mark.on("samba", "smb1", "diod")

SOURCE = """
mkdir -p tree/sub; cd tree; for n in $(seq 25); do seq $((n * 99)) > sub/file$n; done
ln -s sub/file1 link; echo x > 'odd: name?'; cd ..
"""


def test_git(top):
    script = """
    cd tree; git init -q; git config user.name t; git config user.email t@example.invalid
    git add .; git commit -qm one; echo more >> sub/file2; git mv sub dir; git commit -qam two
    git checkout -q HEAD~; git checkout -q -; git gc -q; git fsck --strict --no-progress
    git status --porcelain; git rev-list --count HEAD
    """
    # On ksmbd this takes minutes when several emulated guests share the processors.
    assert sh(SOURCE + script, top, seconds=1500) == "2\n"


def test_a_second_rsync_copies_nothing(top, tmp_path):
    # rsync sets no time that is right to the second already, as a new folder's may happen to be.
    sh(SOURCE + f"touch -d @1000 tree tree/sub; rsync -a tree {top}; sleep 1.1", tmp_path)
    changes = sh(f"rsync -ai tree {top}; diff -r tree {top}/tree", tmp_path).splitlines()
    # A leading dot is an attribute that a share cannot store, and no transfer.
    assert [line for line in changes if line[0] != "." or "t" in line.split()[0]] == []


def test_tar_both_ways(top, tmp_path):
    back = f"tar c -C {top} tree | tar x -C back"
    sh(SOURCE + f"tar c tree | tar x -C {top}; mkdir back; {back}", tmp_path)
    assert sh("diff -r --no-dereference tree back/tree", tmp_path) == ""


def test_tar_finds_hard_links_between_folders(place):
    sh("mkdir a b; for n in $(seq 9); do echo $n > a/$n; ln a/$n b; done", place.disk)
    # The mount may have cached the times of `.` before it was filled, which tar would report.
    assert sh("tar c a b | tar tv", place.path).count(" link to ") == 9


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite(place, journal):
    writer, reader = (sqlite3.connect(place.path / "db", isolation_level=None) for _ in "12")
    assert writer.execute(f"pragma journal_mode={journal}").fetchone() == (journal,)
    writer.execute("create table t (n, filler)")
    for number in range(40):
        writer.execute("insert into t values (?, randomblob(3000))", (number,))
        assert reader.execute("select count(*) from t").fetchone() == (number + 1,)
    writer.execute("vacuum")
    reader.close()
    writer.close()
    check = "sqlite3 db 'pragma integrity_check; select sum(n) from t'"
    assert sh(check, place.disk).split() == ["ok", "780"]


def test_sqlite_writers_on_two_mounts_lose_no_row(place):
    sh("sqlite3 db 'create table t (who, n)'; chmod 666 db", place.disk)
    code = """
    import sqlite3, sys
    db = sqlite3.connect(sys.argv[1], timeout=400, isolation_level=None)
    for n in range(40):
        db.execute("insert into t values (?, ?)", (sys.argv[1], n))
    """
    with python(code, place.path / "db") as one, python(code, place.through(copy=1) / "db") as two:
        assert (one.wait(400), two.wait(100)) == (0, 0)
    check = "sqlite3 db 'pragma integrity_check; select count(*) from t'"
    assert sh(check, place.disk).split() == ["ok", "80"]


def test_fio_verifies_random_unaligned_io(top):
    # fio 3.39 verifies in steps of the two sizes' common divisor.
    report = sh(
        "fio --name=job --size=6m --rw=randrw --bsrange=517-70312 --bs_unaligned --randseed=1 "
        "--verify=crc32c --verify_fatal=1 --verify_state_save=0 --fallocate=none --numjobs=2",
        top,
    )
    assert report.count("err= 0") == 2


@pytest.mark.needs("sole opener")
def test_rsync_updates_a_file(place, tmp_path):
    """It renames a hidden file, `.doc.XXXXXX`, onto the old one."""
    for text in ("old", "newer"):
        (tmp_path / "doc").write_text(text)
        sh(f"rsync -t {tmp_path}/doc .", place.path)
        assert contents(place.disk) == {"doc": text.encode()}
