"""What crosses the link when real tools walk a folder, and what they then see."""

import json
import os
import random
import subprocess
import time

import pytest

from tests.support.checks import sh
from tests.support.mounts import command

pytestmark = pytest.mark.on("samba", "diod", alone=True)

LONG_AGO = 1_700_000_000_123_456_700


def fill(folder, count, size):
    chance = random.Random(1)
    for index in range(count):
        (folder / f"{index:03}.jpg").write_bytes(chance.randbytes(size))
        os.utime(folder / f"{index:03}.jpg", ns=(LONG_AGO, LONG_AGO))
    # Until then a ctime could not show another write.
    time.sleep(0.2)


class Metered:
    """The folder through a mount of its own, whose replies are counted."""

    def __init__(self, place):
        self._relay = place.site.relay()
        self._mount = place.site.mount(relay=self._relay)
        self.path = self._mount.root / place.disk.name
        self._before = self._relay.bytes_down()

    def moved(self):
        return self._relay.bytes_down() - self._before

    def status(self, *flags):
        return subprocess.check_output([command("smbfuse"), "status", *flags, self._mount.path])

    def counts(self):
        return json.loads(self.status("--json"))[0]


def maps_direct_files():
    return tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 6)


@pytest.mark.parametrize(
    ("script", "size", "used"),
    [
        ("cat *.jpg", 600_000, 600_000),
        ("ls -r | xargs cat", 600_000, 600_000),
        ("find . -type f -exec head -qc 65536 {} +", 600_000, 65536),
        ("cat 00* 01*; sleep 2; cat 0[2-9]*", 100_000, 100_000),
    ],
)
def test_little_more_than_is_read_crosses_the_link(place, script, size, used):
    if used < size and not maps_direct_files():
        pytest.skip("this kernel's own read-ahead cannot be kept out")
    fill(place.disk, count := 150 if used < size else 50, size)
    metered = Metered(place)
    checked = f"({script}) | " + ("wc -c" if used < size else "cksum")
    assert sh(checked, metered.path) == sh(checked, place.disk)
    assert metered.moved() < 1.1 * count * used
    counts = metered.counts()
    assert counts["prefetch_hits"] > count / 2 and counts["download_bytes_per_second"] > 0


def test_prefetching_goes_on_after_the_first_step_fitted_another_order_by_chance(place):
    fill(place.disk, 50, 600_000)
    by_inode = sorted(place.disk.iterdir(), key=lambda path: path.stat().st_ino)
    for path, number in zip(by_inode, [49, 48, *range(48)], strict=True):
        path.rename(path.with_name(f"x{number:03}.jpg"))
    metered = Metered(place)
    sh("ls -r | xargs cat >/dev/null", metered.path)
    assert metered.counts()["prefetch_hits"] > 25


@pytest.mark.parametrize("pause", [0, 2])
@pytest.mark.needs("no disk cache")
def test_a_second_pass_is_prefetched_too_when_the_kernel_has_kept_the_data(place, pause):
    fill(place.disk, 100, 50_000)
    mount = place.site.mount("cache=loose", "actimeo=600", relay=(relay := place.site.relay()))
    sh("cat * >/dev/null", mount.root / place.disk.name)
    hits, moved = mount.status()["prefetch_hits"], relay.bytes_down()
    sh(f"sleep {pause}; cat * >/dev/null", mount.root / place.disk.name)
    assert mount.status()["prefetch_hits"] - hits > 25
    assert relay.bytes_down() - moved < 500_000


def test_status_shows_what_was_fetched_in_vain(place):
    fill(place.disk, 4, 50_000)
    metered = Metered(place)
    sh("cat 00[01].jpg >/dev/null; sleep 6", metered.path)
    assert metered.counts()["wasted_bytes"] == 100_000
    text = metered.status().decode()
    assert "wasted        97.7 KiB" in text and "/s down, unknown up" in text


@pytest.mark.needs("sole opener")
def test_a_file_that_changes_after_it_was_prefetched_is_read_anew(place):
    change_after_prefetch(place, "on the disk")


@pytest.mark.needs("sole opener", "no disk cache")
def test_a_prefetched_file_is_read_anew_after_another_mounts_edit_that_keeps_its_times(place):
    change_after_prefetch(place, "through a mount")


def change_after_prefetch(place, where):
    fill(place.disk, 4, 50_000)
    other, metered = place.path, Metered(place)
    began = time.monotonic()
    sh("cat 00[01].jpg >/dev/null; sleep 1.2", metered.path)
    assert metered.moved() > 200_000
    changed = (place.disk if where == "on the disk" else other) / "002.jpg"
    with changed.open("r+b") as file:
        file.write(b"new")
    if where != "on the disk":
        os.utime(changed, ns=(LONG_AGO, LONG_AGO))
    for name in ("002.jpg", "003.jpg"):
        assert (metered.path / name).read_bytes() == (place.disk / name).read_bytes()
    # Prefetched data is dropped after 5 s, so a busy machine fetches the unchanged file again too.
    assert metered.moved() < 290_000 + 50_000 * (time.monotonic() - began > 5)
