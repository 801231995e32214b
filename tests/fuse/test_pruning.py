"""The daemon does not keep an inode for every name that it has ever seen."""

import os

import pytest

from tests.support.checks import opened, sh
from tests.support.processes import wait_until
from tests.support.sites import Site

KERNEL = tuple(map(int, os.uname().release.split(".")[:2]))


@pytest.mark.skipif(KERNEL < (6, 18), reason="this kernel cannot be asked to forget")
def test_names_that_are_gone_are_forgotten_and_those_in_use_are_not():
    with Site("diod") as site:
        sh("mkdir d; echo text >d/open; touch $(seq 2000)", site.disk)
        mount = site.mount()
        with opened(mount.path / "d/open") as file:
            sh("ls -l", mount.path)
            assert wait_until(mount.status, "the daemon")["inodes"] > 2000
            sh("rm $(seq 2000)", site.disk)
            wait_until(lambda: mount.status()["inodes"] < 10, "the inodes to go", 120, pause=0.5)
            assert os.readlink(f"/proc/self/fd/{file}") == f"{mount.path}/d/open"
            assert os.read(file, 9) == b"text\n"
