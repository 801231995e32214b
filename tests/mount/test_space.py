"""Link counts, creation times, reserved space and holes."""

import contextlib
import errno
import mmap
import os
import subprocess

import pytest

from tests.support.checks import fails_with, opened, sh

MIB = 1 << 20
with_holes = pytest.mark.on("local", "samba", "samba-4.22", "ksmbd", alone=True)


def make_image(path):
    with open(path, "wb") as image:
        for offset in (8 * MIB, 40 * MIB):
            image.seek(offset)
            image.write(b"data" * (MIB // 4))
        image.truncate(64 * MIB)


def extents(file):
    found, end = [], 0
    with contextlib.suppress(OSError):
        while True:
            start = os.lseek(file, end, os.SEEK_DATA)
            found.append((start / MIB, (end := os.lseek(file, start, os.SEEK_HOLE)) / MIB))
    return found


@pytest.mark.on("samba", "smb1", "ksmbd", alone=True)
def test_linkcounts_makes_a_listing_true(place):
    sh("mkdir downloads; cd downloads; touch alone kept é; ln kept ../film; ln é ../e", place.disk)
    top = place.through("linkcounts")
    assert sh("find downloads -type f -links 1", top) == "downloads/alone\n"


@pytest.mark.on("samba", "smb1", alone=True)
def test_stat_shows_the_creation_time(place):
    (place.path / "f").write_bytes(b"x")
    assert (place.disk / "f").exists()
    server = place.site.server
    command = f"utimes {place.disk.name}/f 01:02:03-04:05:06 -1 -1 -1"
    words = ["-p", str(server.port), "-A", server.credentials, "-c", command]
    environment = os.environ | {"TZ": "UTC"}
    subprocess.run(["smbclient", "//127.0.0.1/share", *words], check=True, env=environment)
    assert sh("stat -c '%W %s %F' f", place.through(copy=1)) == "981173106 1 regular file\n"


@with_holes
def test_lseek_finds_data_and_holes(place):
    make_image(place.disk / "image")
    with opened(place.path / "image", os.O_RDWR) as file:
        assert extents(file) == [(8, 9), (40, 41)]
        assert os.lseek(file, 50 * MIB, os.SEEK_HOLE) == 50 * MIB
        os.pwrite(file, b"x" * MIB, 20 * MIB)
        if place.site.mode in ("writeback", "offline"):
            # While the journal holds a part of a file, all of it counts as data.
            os.fsync(file)
        assert extents(file) == [(8, 9), (20, 21), (40, 41)]
        with fails_with(errno.ENXIO):
            os.lseek(file, 64 * MIB, os.SEEK_HOLE)


@pytest.mark.on("samba", alone=True)
def test_no_data_passes_for_a_hole(place, tmp_path):
    with open(place.disk / "many", "wb") as many:
        for number in range(4200):
            many.seek(number * 16384)
            many.write(b"%d" % number)
    with opened(place.path / "many") as file, mmap.mmap(file, 0) as mapped:
        mapped[8192] = ord("m")
        sh(f"cp many {tmp_path}", place.path)
    assert (tmp_path / "many").read_bytes() == (place.disk / "many").read_bytes()


@pytest.mark.on("samba", alone=True)
@pytest.mark.parametrize("script", ["cp $0 .", "tar -cS -C ${0%/*} image | tar -x"])
def test_a_copy_of_an_image_moves_only_its_data(place, tmp_path, script):
    make_image(place.disk / "image")
    relay = place.site.relay()
    with place.site.new_mount(relay=relay) as mount:
        sh(f"sh -c '{script}' {mount.root / place.disk.name}/image", tmp_path)
    assert relay.bytes_down() < 12 * MIB
    assert (tmp_path / "image").read_bytes() == (place.disk / "image").read_bytes()


@with_holes
def test_a_punched_hole_frees_its_space(place):
    (place.path / "f").write_bytes(b"x" * 3 * MIB)
    with opened(place.path / "f", os.O_RDONLY) as reader:
        assert os.pread(reader, 2, MIB - 1) == b"xx"
        sh("fallocate -p -o 1M -l 1M f", place.path)
        assert os.pread(reader, 2, MIB - 1) == b"x\0"
    assert (place.disk / "f").read_bytes() == b"x" * MIB + bytes(MIB) + b"x" * MIB
    assert (place.disk / "f").stat().st_blocks * 512 < 2.1 * MIB


@with_holes
def test_fallocate_reserves_space_and_never_cuts(place):
    sh("echo data >f; fallocate -l 5M f; fallocate -l 1M f", place.path)
    assert (place.path / "f").stat().st_size == 5 * MIB
    assert (place.disk / "f").read_bytes() == b"data\n".ljust(5 * MIB, b"\0")
    assert (place.disk / "f").stat().st_blocks * 512 >= 5 * MIB


@pytest.mark.on("samba", "smb1", "diod", alone=True)
def test_callers_fall_back_where_the_server_cannot(place):
    top = place.through("nolease") if place.kind == "samba" else place.path
    with opened(top / "f") as file:
        os.write(file, b"data")
        os.posix_fallocate(file, 0, 50_000)
        assert extents(file) == [(0, 50_000 / MIB)]
    assert (place.disk / "f").read_bytes() == b"data".ljust(50_000, b"\0")
    assert (place.disk / "f").stat().st_blocks * 512 >= 50_000


@pytest.mark.on("samba", alone=True)
@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_reservation_survives_a_lost_reply(place, number):
    wire, top = place.wired()
    with opened(top / "f") as file:
        os.write(file, b"data")
        os.fsync(file)
        with wire.trap("lose reply", number):
            os.posix_fallocate(file, 0, MIB)
    assert (place.disk / "f").read_bytes() == b"data".ljust(MIB, b"\0")
