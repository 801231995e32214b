"""Damage, a kill and a full disk cost only speed, and the cache keeps to its limit."""

import os
import random
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smbfuse.backends.diskcache import records
from smbfuse.vfs.backend import Attr, Entry
from tests.support.checks import contents, fill_disk, opened, small_disk
from tests.support.processes import spawn, stop, wait_until

MIB = 1 << 20


@pytest.fixture(scope="module", params=["diod"])
def kind(request):
    """The protocol plays no part in these."""
    return request.param


def files_in(top):
    return sorted(path for path in top.rglob("*") if path.is_file())


def flip_a_bit(path, chance):
    data = bytearray(path.read_bytes() or b"\0")
    data[chance.randrange(len(data))] ^= 1
    path.write_bytes(data)


def each_file(damage):
    return lambda top, chance: [damage(path, chance) for path in files_in(top)]


def rotate(top, chance):
    files = files_in(top)
    held = [path.read_bytes() for path in files]
    for path, data in zip(files, held[1:] + held[:1], strict=True):
        path.write_bytes(data)


def folders_become_files(pattern):
    def damage(top, chance):
        for folder in list(top.glob(pattern)):
            shutil.rmtree(folder)
            folder.write_bytes(b"garbage")

    return damage


DAMAGE = {
    "bits": each_file(flip_a_bit),
    "garbage": each_file(lambda path, chance: path.write_bytes(chance.randbytes(5000))),
    "zeros": each_file(lambda path, _: path.write_bytes(bytes(path.stat().st_size))),
    "truncation": each_file(lambda path, _: os.truncate(path, path.stat().st_size // 2)),
    "fifos": each_file(lambda path, _: (path.unlink(), os.mkfifo(path))),
    "folders": each_file(lambda path, _: (path.unlink(), (path / "inner").mkdir(parents=True))),
    "symlinks": each_file(lambda path, _: (path.unlink(), path.symlink_to("/dev/zero"))),
    "other files' content": rotate,
    "no cache": lambda top, _: shutil.rmtree(top / "smbfuse"),
    "a file for the cache": folders_become_files("smbfuse/*"),
    "a file for its data": folders_become_files("smbfuse/*/data"),
    "files for its folders": folders_become_files("smbfuse/*/data/*"),
}


@pytest.mark.parametrize("is_mounted", [False, True])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_a_miss_and_is_mended(bench, damage, is_mounted):
    names = {"a/f": 100_000, "a/g": 100_000, "large": 2 * MIB}
    bench.given(**names)
    with bench.mounted() as mount:
        contents(mount.top)
    if not is_mounted:
        DAMAGE[damage](bench.caches, random.Random(1))
        assert "Traceback" not in bench.run().stderr
    with bench.mounted("actimeo=60") as mount:
        if is_mounted:
            # The mount has stored all that it will once it has got to this file.
            bench.given(last=1)
            contents(mount.top)
            wait_until(lambda: len(bench.stored()) == 5, "the last file to be stored")
            DAMAGE[damage](bench.caches, random.Random(1))
        assert contents(mount.top) == contents(bench.disk)
        assert mount.log == ""
    bench.read(*names)
    assert bench.read(*names) < 50_000


def test_a_kill_while_it_stores_leaves_nothing_wrong(bench):
    names = {f"f{number}": 3 * MIB for number in range(8)}
    bench.given(**names)
    with bench.mounted() as mount:
        for count in (1, 8, 16):
            reader = spawn(["sh", "-c", f"cat {mount.top}/* >/dev/null 2>&1"])
            wait_until(lambda count=count: len(bench.stored()) >= count, "some blocks")
            mount.kill_and_remount()
            stop(reader)
        assert contents(mount.top) == contents(bench.disk)


@pytest.mark.parametrize("is_full_at_first", [False, True])
def test_a_full_disk_costs_only_speed(bench, is_full_at_first):
    bench.given(f=MIB, g=2 * MIB)
    with small_disk(bench.caches, "8m"):
        if is_full_at_first:
            fill_disk(bench.caches)
        with bench.mounted("diskcache_limit=1G") as mount:
            (mount.top / "f").read_bytes()
            fill_disk(bench.caches)
            assert contents(mount.top) == contents(bench.disk)
        (bench.caches / "filler").unlink()
        bench.read("f")
        assert bench.read("f") < 50_000


def test_the_last_of_the_disk_stays_free(bench):
    bench.given(**{f"f{number}": MIB for number in range(12)})
    with small_disk(bench.caches, "8m"):
        with bench.mounted("diskcache_limit=1G") as mount:
            contents(mount.top)
        assert 0.05 * 8 * MIB <= shutil.disk_usage(bench.caches).free < 3 * MIB


LIMITED = ["diskcache_limit=4M", "prefetch=off"]


def test_the_least_recently_used_goes_first(bench):
    bench.given(**dict.fromkeys("abcde", 900_000))
    bench.read(*"abcd", options=LIMITED)
    bench.read("a", options=LIMITED)
    bench.read("e", options=LIMITED)
    assert bench.report()["bytes"] <= 4 * MIB
    assert bench.read(*"acde", options=LIMITED) < 50_000
    assert bench.read("b", options=LIMITED) > 900_000


def test_a_huge_file_does_not_flush_out_the_rest(bench):
    bench.given(a=900_000, huge=20 * MIB)
    bench.read("a", "huge", options=["diskcache_limit=8M"])
    assert bench.report()["bytes"] <= 8 * MIB
    assert bench.read("a") < 50_000


def test_one_visit_to_many_files_does_not_flush_out_what_is_used_again(bench):
    photos = {f"p{number}": 300_000 for number in range(40)}
    bench.given(a=900_000, **photos)
    bench.read("a", options=LIMITED)
    bench.read("a", *photos, options=LIMITED)
    assert bench.read("a", options=LIMITED) < 50_000


def test_empty_folders_do_not_take_the_place_of_files(bench):
    names = [f"d{number}/f" for number in range(80)]
    bench.given(**dict.fromkeys(names, 10), last=100_000)
    limited = "diskcache_limit=256K", "prefetch=off"
    with bench.mounted(*limited) as mount:
        for name in names:
            (mount.top / name).read_bytes()
            wait_until(bench.stored, "the file to be stored")
            (mount.top / name).unlink()
    bench.read("last", options=limited)
    assert bench.read("last", options=limited) < 50_000


def test_a_lower_limit_takes_effect_at_the_next_mount(bench):
    bench.given(f=3 * MIB)
    bench.read("f")
    bench.read(options=["diskcache_limit=1M"])
    assert bench.report()["bytes"] <= MIB


def test_two_mounts_keep_to_one_limit(bench):
    names = {f"f{number}": 500_000 for number in range(30)}
    bench.given(**names)
    with bench.mounted(*LIMITED) as one, bench.mounted(*LIMITED) as two:
        for number, name in enumerate(names):
            with opened((one, two)[number % 2].top / name, os.O_RDONLY) as file:
                assert os.read(file, MIB) == (bench.disk / name).read_bytes()
    assert 2 * MIB < bench.report()["bytes"] <= 4 * MIB


@given(
    st.binary(min_size=1, max_size=50),
    st.lists(st.tuples(st.integers(0, 50), st.integers(1, 50))),
    st.data(),
)
def test_records_give_back_what_was_stored_and_nothing_else(whole, ranges, data):
    parts = [(start, whole[start : start + size]) for start, size in ranges if start < len(whole)]
    content = b"".join(records.header_for("p", start, part) + part for start, part in parts)
    start = data.draw(st.integers(0, len(whole) - 1))
    end = data.draw(st.integers(start + 1, len(whole)))
    has = {at for first, part in parts for at in range(first, first + len(part))}
    found = records.pieces(records.parse("p", content) or [], start, end)
    assert (found and b"".join(found)) == (
        whole[start:end] if has >= set(range(start, end)) else None
    )
    assert records.parse("other", content) is None


def test_version_1_of_the_format_has_these_names_and_bytes():
    attr = Attr(0o100644, 3, 1, 2, 3, file_id=4)
    assert records.folder_key((b"a", b"b")) == "data/575aa62220a2c597f5def8d269b6acac"
    assert (records.name_key(b"f"), records.version_key(attr, 0)) == (
        "6458e793f989dd1a48e5b763",
        "8be4a7b9080649432f3c0e0c3e63d021",
    )
    assert records.header_for("p", 1, b"abc").hex() == "0100000003000000f643d320"
    listing = [Entry(b"\xff", attr._replace(atime=0))]
    assert records.decode_listing(records.encode_listing(listing)) == listing
