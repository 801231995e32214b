"""Ordinary commands, each with a check of its result."""

import math
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tests.bench.data import contents


class Places(NamedTuple):
    # The folder that the servers export, and an empty local one.
    disk: Path
    scratch: Path


class Workload(NamedTuple):
    # Run by sh in the mount, with $DISK and $OUT set to the two places.
    command: str
    is_right: Callable[[str, Places], bool]
    # What else a right run shows.
    figures: Callable[[str, Places], dict] = lambda output, places: {}
    # Run on the server's disk before the mount is made.
    preparation: str = "true"


def reading(workload, folder, most=math.inf):
    """It reads each file beneath `folder`, up to `most` bytes."""

    def figures(_, places):
        files = (path for path in (places.disk / folder).rglob("*") if path.is_file())
        return {"bytes_used": sum(min(most, path.stat().st_size) for path in files)}

    return workload._replace(figures=figures)


def as_on_disk(command):
    def is_right(output, places):
        local = subprocess.check_output(command, shell=True, cwd=places.disk, text=True)
        return sorted(output.splitlines()) == sorted(local.splitlines())

    return Workload(command, is_right)


def archive_of(name):
    def is_right(_, places):
        subprocess.run(["tar", "xf", "archive"], cwd=places.scratch, check=True)
        return contents(places.scratch / name) == contents(places.disk / name)

    return reading(Workload(f'tar cf "$OUT/archive" {name}', is_right), name)


def _copied_out(_, places):
    return contents(places.scratch / "tree") == contents(places.disk / "tree")


def _copied_in(_, places):
    return contents(places.disk / "new") == contents(places.disk / "tree")


def _all_read(output, places):
    return f"{(places.disk / 'big').stat().st_size} bytes" in output


def _all_written(_, places):
    return subprocess.run(["cmp", "-s", "big", "new"], cwd=places.disk).returncode == 0


MAIN = {
    "find": as_on_disk("find tree -type f -printf '%s %p\\n'"),
    "tar": archive_of("tree"),
    "read": Workload("dd if=big of=/dev/null bs=1M 2>&1", _all_read),
    "write": Workload('dd if="$DISK/big" of=new bs=1M conv=fsync status=none', _all_written),
}


def _cloned(_, places):
    def files(top):
        return {name: sum for name, sum in contents(top).items() if not name.startswith(".git")}

    is_sound = subprocess.run(["git", "fsck"], cwd=places.disk / "new", capture_output=True)
    return files(places.disk / "new") == files(places.disk / "tree") and not is_sound.returncode


WRITING = {
    "cp-in": Workload('cp -r "$DISK/tree" new', _copied_in),
    "tar-in": Workload('mkdir new && tar xf "$DISK/tree.tar" -C new', _copied_in),
    "rsync-in": Workload('rsync -rt "$DISK/tree/" new', _copied_in),
    "clone": Workload("git -c safe.directory='*' clone -q \"$DISK/repository\" new", _cloned),
    "rm": Workload(
        "rm -r new", lambda _, at: not (at.disk / "new").exists(), preparation="cp -r tree new"
    ),
}
MAIN["cp-in"] = WRITING["cp-in"]
FILES = {
    "photos": reading(as_on_disk("cksum photos/*"), "photos"),
    "heads": reading(as_on_disk("head -qc 65536 photos/* | cksum"), "photos", 65536),
    "documents": reading(as_on_disk("cat documents/* | cksum"), "documents"),
}
TOOLS = {
    "grep": as_on_disk("grep -rc abc tree"),
    # Folders have sizes of their own, which differ from client to client.
    "du": Workload(
        "du -a tree", lambda output, at: output.count("\n") == len(contents(at.disk / "tree")) + 1
    ),
    "rsync": Workload('rsync -rt tree "$OUT"', _copied_out),
    "cp-out": Workload('cp -r tree "$OUT"', _copied_out),
    "git": as_on_disk("git -c safe.directory='*' --no-optional-locks -C repository status -s"),
}
SCALE = {
    "find-x10": as_on_disk("find tenfold -type f -printf '%s %p\\n'"),
    "tar-x10": archive_of("tenfold"),
    "find-100k": as_on_disk("find huge -type f -printf '%s %p\\n'"),
}


def saves_of(stem):
    def is_right(_, places):
        saved = list((places.disk / "crowd").glob(f"{stem}-*"))
        texts = [path.read_text() for path in saved]
        for path in saved:
            path.unlink()
        return texts == ["x\n"] * 20

    return Workload(f"for n in $(seq 20); do echo x > crowd/{stem}-$n.txt; done", is_right)


SCALE |= {"save-plain": saves_of("resume"), "save-accented": saves_of("résumé")}


def beside(transfer, mebibytes):
    """`ls -l` of five small folders, far enough apart not to be taken for a walk."""
    size = mebibytes << 20
    command = f"""
        began=$(date +%s.%N)
        ({transfer} bs=1M count={mebibytes} status=none; echo transfer $began $(date +%s.%N)) &
        sleep 1
        for folder in tree/dir0 tree/dir1 tree/dir2 tree/dir3 tree/dir4; do
            began=$(date +%s.%N)
            ls -l $folder >/dev/null || exit
            echo ls $began $(date +%s.%N)
            sleep 1.6
        done
        wait
    """

    def is_right(_, places):
        copy = next(path for path in (at / "new" for at in places) if path.exists())
        with (places.disk / "big").open("rb") as big:
            return copy.read_bytes() == big.read(size)

    def figures(output, _):
        seconds = {"ls": [], "transfer": []}
        for kind, began, ended in map(str.split, output.splitlines()):
            seconds[kind].append(float(ended) - float(began))
        [taken] = seconds["transfer"]
        return {"waits": seconds["ls"], "transfer_seconds": taken, "bytes_moved": size}

    return Workload(command, is_right, figures)


BUSY = {
    "upload": beside('dd if="$DISK/big" of=new conv=fsync', 8),
    "download": beside('dd if=big of="$OUT/new"', 32),
}

_IMPORTS = "asyncio, email.mime.text, http.server, json, unittest"
# The jobs that are run twice, on Debian's Python library in a git repository.
REPEATED = {
    "py-status": as_on_disk("git -c safe.directory='*' --no-optional-locks -C python status -s"),
    "py-grep": as_on_disk("grep -rc --exclude-dir=.git import python"),
    "py-import": Workload(
        f"PYTHONPATH=python /usr/bin/python3 -BS -c 'import {_IMPORTS}; print(json.__file__)'",
        lambda output, _: output.endswith("/python/json/__init__.py\n"),
    ),
    "cat-32M": Workload(
        "cat medium | wc -c", lambda output, at: int(output) == (at.disk / "medium").stat().st_size
    ),
}
FOLDER_SIZES = {
    name: Workload(f"ls -l {name} | wc -l", lambda output, _, lines=count + 1: int(output) == lines)
    for name, count in (("ls-10k", 10_000), ("ls-100k", 100_000))
}

_ROWS = "create table t(n integer primary key, text); " + (
    "with recursive c(n) as (select 1 union all select n + 1 from c limit 2000) "
    "insert into t select n, hex(randomblob(100)) from c"
)


def _has_all_rows(_, places):
    query = ["sqlite3", places.disk / "new/db", "select count(*) from t"]
    return subprocess.check_output(query) == b"2020\n"


SMALL_CHANGES = {
    "sqlite-write": Workload(
        "seq 20 | sed 's/.*/insert into t(text) values (&);/' | sqlite3 -bail new/db",
        _has_all_rows,
        preparation=f"mkdir new && sqlite3 new/db '{_ROWS}'",
    ),
    "sqlite-read": Workload(
        "seq 20 20 2000 | sed 's/.*/select n from t where n = &;/' | sqlite3 -bail new/db",
        lambda output, _: output.split() == [str(n) for n in range(20, 2001, 20)],
        preparation=f"mkdir new && sqlite3 new/db '{_ROWS}'",
    ),
    "appends": Workload(
        "for n in $(seq 100); do echo $n >> new; done",
        lambda _, at: (at.disk / "new").read_text().split() == [str(n) for n in range(101)],
        preparation="echo 0 > new",
    ),
}
ALL = MAIN | WRITING | FILES | TOOLS | SCALE | BUSY | REPEATED | FOLDER_SIZES | SMALL_CHANGES

# smbclient is no file system, and serves as the floor for the big file.
WITHOUT_MOUNT = {
    "read": Workload(
        '$CLIENT -c "get big /dev/null" 2>&1',
        lambda output, at: f"size {(at.disk / 'big').stat().st_size}" in output,
    ),
    "write": Workload('$CLIENT -c "put $DISK/big new"', _all_written),
}
