"""stress-ng's file and folder stressors, several at once. The daemon must outlast them."""

import subprocess

import pytest

from tests.support.processes import need, spawn, stop
from tests.support.sites import Site

SECONDS = 4
HANG_SECONDS = 90
# Only stressors that stay inside --temp-path, each with its bounds.
MIXES = {
    "folders": "--dir 1 --dir-dirs 64 --dentry 1 --dentries 64 --dirmany 1 --rename 2"
    " --dirdeep 1 --dirdeep-inodes 50 --chdir 1 --chdir-dirs 64",
    "data": "--hdd 1 --hdd-bytes 4M --seek 1 --seek-size 4M --copy-file 1 --copy-file-bytes 128M"
    " --fallocate 1 --fallocate-bytes 4M --msync 1 --msync-bytes 1M --readahead 1"
    " --readahead-bytes 4M",
    "attributes": "--access 1 --chmod 2 --chown 1 --utime 1 --xattr 1 --touch 1 --filename 1",
    "locks": "--flock 2 --lockf 1 --locka 1 --lockofd 1 --fcntl 1",
}


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.on("samba", "diod")
@pytest.mark.needs("no reader")
@pytest.mark.load
def test_stressors_neither_hang_nor_break_the_daemon(kind, mix, tmp_path):
    output = tmp_path / "output"
    with Site(kind) as site, output.open("wb") as log:
        mount = site.mount()
        command = [need("stress-ng"), "--temp-path", mount.root, "--timeout", SECONDS, "--metrics"]
        stress = spawn([*command, *MIXES[mix].split()], cwd=tmp_path, stdout=log, stderr=log)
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
