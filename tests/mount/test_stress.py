"""stress-ng's file and folder stressors, several at once. The daemon must outlast them."""

import math
import subprocess

import pytest

from tests.support.kinds import EMULATED, server_of
from tests.support.processes import need, spawn, stop
from tests.support.sites import Site

HANG_SECONDS = 240
# Only stressors that stay inside --temp-path. Each has a number of operations, and its bounds.
MIXES = {
    "folders": {
        "dir": (200, "--dir-dirs 64"), "dentry": (200, "--dentries 64"), "dirmany": (400, ""),
        "rename": (400, ""), "dirdeep": (60, "--dirdeep-inodes 50"),
        "chdir": (6, "--chdir-dirs 64"),
    },
    "data": {
        "hdd": (4000, "--hdd-bytes 4M"), "seek": (200, "--seek-size 4M"),
        "copy-file": (60, "--copy-file-bytes 128M"), "fallocate": (1, "--fallocate-bytes 4M"),
        "msync": (150, "--msync-bytes 1M"), "readahead": (1500, "--readahead-bytes 4M"),
    },
    "attributes": {
        "access": (20, ""), "chmod": (12, ""), "chown": (400, ""), "utime": (120, ""),
        "xattr": (1, ""), "touch": (600, ""), "filename": (1, ""),
    },
    "locks": {
        "flock": (8000, ""), "locka": (2400, ""), "lockofd": (2400, ""), "fcntl": (80, ""),
        # Waiting, its two processes would soon deadlock, which a mount does not detect.
        "lockf": (400, "--lockf-nonblock"),
    },
}  # fmt: skip
# Not chmod, whose second process waits for ever if the first has already finished.
IN_PAIRS = ("rename", "flock")


def arguments_for(mix, kind):
    for name, (operations, bounds) in MIXES[mix].items():
        if server_of(kind) in EMULATED:
            operations = math.ceil(operations / 20)
        yield from (f"--{name}", 1 + (name in IN_PAIRS), f"--{name}-ops", operations)
        yield from bounds.split()


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.on("samba", "diod")
@pytest.mark.needs("no reader")
@pytest.mark.load
def test_stressors_neither_hang_nor_break_the_daemon(kind, mix, tmp_path):
    output = tmp_path / "output"
    with Site(kind) as site, output.open("wb") as log:
        mount = site.mount()
        command = [need("stress-ng"), "--temp-path", mount.root, "--metrics"]
        stress = spawn([*command, *arguments_for(mix, kind)], cwd=tmp_path, stdout=log, stderr=log)
        try:
            stress.wait(HANG_SECONDS)
        except subprocess.TimeoutExpired:
            # First, since a process that waits for the mount cannot be killed.
            stop(mount.process)
            pytest.fail(f"stress-ng hangs:\n{output.read_text()}")
        finally:
            stop(stress)
        print(said := output.read_text())
        assert mount.process.poll() is None, mount.log
        assert "internal error" not in mount.log and "Traceback" not in mount.log, mount.log
        # Not its status: a stressor fails on what a protocol lacks, such as modes.
        assert "run completed" in said
        (mount.root / "after").write_bytes(b"works")
        assert site.hooked(site.disk / "after").read_bytes() == b"works"
