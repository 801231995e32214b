"""Habits of Windows and of filers that only a check of their own would meet."""

import os
import subprocess

import pytest

from tests.support.checks import opened, sh
from tests.support.sites import Site
from tests.support.windows import Windows

pytestmark = pytest.mark.on("windows", alone=True)

DATA = os.urandom(3_000_000)


@pytest.mark.parametrize("script", ["cp $0/f .", "tar -cS -C $0 f | tar -x"])
def test_a_copy_of_a_deduplicated_file_has_its_data(place, tmp_path, script):
    (place.disk / "f").write_bytes(DATA)
    sh(f"sh -c '{script}' {place.path}", tmp_path)
    assert (tmp_path / "f").read_bytes() == DATA


def test_fallocate_writes_no_zeros_over_a_deduplicated_file(place):
    (place.disk / "f").write_bytes(DATA)
    subprocess.run(["fallocate", "-l", "1M", place.path / "f"], capture_output=True, timeout=60)
    assert (place.disk / "f").read_bytes() == DATA
    with opened(place.path / "f") as file:
        os.posix_fallocate(file, 0, len(DATA) + 10_000)
    assert (place.disk / "f").read_bytes() == DATA + bytes(10_000)


def test_a_listing_that_lags_does_not_shrink_an_open_file(place):
    (place.disk / "log").write_bytes(b"first\n")
    ours, theirs = place.through("actimeo=0.05"), place.through(copy=1)
    with opened(theirs / "log", os.O_WRONLY | os.O_APPEND) as log:
        os.write(log, b"second\n")
        os.fsync(log)
        with opened(ours / "log", os.O_RDONLY) as follower:
            for _ in range(3):
                assert os.fstat(follower).st_size == 13
                sh("sleep 0.06", "/")
                assert os.listdir(ours) == ["log"]
            assert os.fstat(follower).st_size == 13


@pytest.mark.parametrize("most", [64 << 10, 8 << 20])
def test_no_message_is_larger_than_the_server_takes(kind, most):
    sizes = (1, 60 << 10, 65_000, 65_536, 70_000, 200_000, 3_000_000)
    with Site(kind, server=Windows({"smb2 max trans": most})) as site:
        top = site.folder()
        for size in sizes:
            with opened(top / str(size), os.O_WRONLY | os.O_CREAT) as file:
                os.write(file, DATA[:size])
                os.utime(file, (1, 1000))
        for size in sizes:
            stored = site.hooked(site.disk / str(size))
            assert (stored.read_bytes(), stored.stat().st_mtime) == (DATA[:size], 1000)
