"""Ordinary commands, each with a check of its result."""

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


def as_on_disk(command):
    def is_right(output, places):
        local = subprocess.check_output(command, shell=True, cwd=places.disk, text=True)
        return sorted(output.splitlines()) == sorted(local.splitlines())

    return Workload(command, is_right)


def archive_of(name):
    def is_right(_, places):
        subprocess.run(["tar", "xf", "archive"], cwd=places.scratch, check=True)
        return contents(places.scratch / name) == contents(places.disk / name)

    return Workload(f'tar cf "$OUT/archive" {name}', is_right)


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
    "cp-in": Workload('cp -r "$DISK/tree" new', _copied_in),
    "read": Workload("dd if=big of=/dev/null bs=1M 2>&1", _all_read),
    "write": Workload('dd if="$DISK/big" of=new bs=1M conv=fsync status=none', _all_written),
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
ALL = MAIN | TOOLS | SCALE

# smbclient is no file system, and serves as the floor for the big file.
WITHOUT_MOUNT = {
    "read": Workload(
        '$CLIENT -c "get big /dev/null" 2>&1',
        lambda output, at: f"size {(at.disk / 'big').stat().st_size}" in output,
    ),
    "write": Workload('$CLIENT -c "put $DISK/big new"', _all_written),
}
