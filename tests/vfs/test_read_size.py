"""Prefetch follows what a program does with its files, and wastes little of a narrow link."""

import math
import os
import random

import pytest
import trio

from tests.support.scripted_backend import ScriptedBackend, ScriptedFile

KIB, MIB = 1 << 10, 1 << 20
VPN = 2_500_000
LONG_AGO = 1_700_000_000_000_000_001


class Aged(ScriptedBackend):
    """As Samba, it shows the mtime for the ctime. So a test can make a file look old."""

    def file_id(self, found):
        """The disk's own numbers differ from run to run, and so would what fits them."""
        return self.ids.setdefault(found.st_ino, len(self.ids) + 1)

    def attr(self, found):
        return super().attr(found)._replace(ctime=found.st_mtime_ns)


@pytest.fixture
def folder(start, tmp_path):
    """Fills the folder, and starts a program that has listed it."""

    async def folder(sizes, rate=math.inf, **capabilities):
        chance = random.Random(1)
        for name, size in sizes.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(chance.randbytes(size))
            os.utime(tmp_path / name, ns=(LONG_AGO, LONG_AGO))
        backend = Aged(tmp_path, 0.03, **capabilities)
        backend.ids = {(tmp_path / name).stat().st_ino: 1 + n for n, name in enumerate(sizes)}
        backend.down.rate = rate
        program = await start(backend)
        await program.list()
        return program

    return folder


def numbered(count, size, suffix=".jpg"):
    return {f"{index:03}{suffix}": size for index in range(count)}


async def read_all(program, names, most=math.inf, pause=lambda index: 0):
    """Returns the round trips that it waited, and the bytes moved for each that it read."""
    used = waited = 0
    for index, name in enumerate(names):
        began = trio.current_time()
        data = await program.read(name, most, 32 * KIB)
        waited += trio.current_time() - began
        with open(os.path.join(program.backend.root, os.fsencode(name)), "rb") as file:
            assert data == file.read(-1 if most == math.inf else most)
        used += len(data)
        await trio.sleep(pause(index))
    await trio.sleep(7)
    assert not program.backend.open_files
    assert program.system.statistics().wasted_bytes == program.backend.down.moved - used
    return waited / program.backend.round_trip, program.backend.down.moved / used


@pytest.mark.parametrize("trips_to_open", [1, 3])
@pytest.mark.parametrize("size", [20_000, 200_000, 2 * MIB])
async def test_a_narrow_link_is_kept_full_and_nothing_crosses_twice(
    autojump_clock, folder, size, trips_to_open
):
    sizes = numbered(min(300, 20 * MIB // size), size)
    program = await folder(sizes, VPN, trips_to_open=trips_to_open)
    round_trips, moved = await read_all(program, sizes)
    assert moved == 1 and round_trips * 0.03 < 1.15 * sum(sizes.values()) / VPN


@pytest.mark.parametrize("most", [math.inf, 64 * KIB, 4 * KIB])
async def test_large_files_are_fetched_as_far_as_they_are_read(autojump_clock, folder, most):
    sizes = numbered(100, MIB)
    round_trips, moved = await read_all(await folder(sizes), sizes, most)
    assert round_trips < 25 and moved < (1.1 if most > 4 * KIB else 1.7)


async def test_a_program_that_turns_from_heads_to_whole_files_is_followed(autojump_clock, folder):
    sizes = numbered(100, 500_000)
    program, names = await folder(sizes), list(sizes)
    for name in names[:20]:
        await program.read(name, 64 * KIB)
    began = trio.current_time()
    for name in names[20:]:
        assert len(await program.read(name)) == 500_000
    assert trio.current_time() - began < 60 * program.backend.round_trip


@pytest.mark.parametrize("times_freeze", [False, True])
@pytest.mark.parametrize(
    "pause",
    [lambda _: 0.1, lambda _: 0.7, lambda _: 1.4, lambda index: 0 if index % 20 else 3],
    ids=["brisk", "slow", "slower", "in bursts"],
)
async def test_nothing_is_fetched_again_for_a_program_that_pauses(
    autojump_clock, folder, pause, times_freeze
):
    sizes = numbered(100, 100_000)
    program = await folder(sizes, times_freeze=times_freeze)
    assert (await read_all(program, sizes, pause=pause))[1] < 1.03
    assert program.backend.calls["open"] < 4 * len(sizes)


NAMES = [f"{random.Random(n).choice(['a', 'B', '_c', 'D-', 'é'])}{n * 7}.jpg" for n in range(300)]
ORDERS = {
    "C": sorted(NAMES, key=os.fsencode),
    "a locale": sorted(NAMES, key=lambda name: name.replace("é", "e").lower().translate(
        dict.fromkeys(b"_-."))),
    "backwards": sorted(NAMES, key=os.fsencode, reverse=True),
}  # fmt: skip


@pytest.mark.parametrize("order", ORDERS)
async def test_the_order_is_learnt(autojump_clock, folder, order):
    program = await folder(dict.fromkeys(NAMES, 50_000))
    round_trips, moved = await read_all(program, ORDERS[order])
    assert round_trips < 40 and moved < 1.1


@pytest.mark.parametrize(
    "others",
    [
        numbered(60, MIB, ".raw"),
        numbered(60, 20_000, ".xmp"),
        {f"later{index}.mov": 300_000 for index in range(60)},
        {f"050 inner/{index}.jpg": 300_000 for index in range(60)},
    ],
    ids=["large between", "small between", "after", "beneath"],
)
async def test_what_a_glob_leaves_out_is_hardly_fetched(autojump_clock, folder, others):
    sizes = numbered(60, 200_000)
    round_trips, moved = await read_all(await folder(sizes | others), sizes)
    assert round_trips < 20 and moved < 1.1


@pytest.mark.parametrize("shuffles", [False, True])
async def test_prefetching_stops_for_a_program_that_cannot_be_predicted(
    autojump_clock, folder, shuffles
):
    sizes = numbered(400, 100_000)
    names = random.Random(1).sample(list(sizes), 200) if shuffles else list(sizes)[::2]
    assert (await read_all(await folder(sizes, VPN), names))[1] < 1.15


async def pause_after_prefetch(folder, **capabilities):
    sizes = numbered(6, 1000)
    program = await folder(sizes, **capabilities)
    for name in list(sizes)[:2]:
        await program.read(name)
    await trio.sleep(2)
    assert program.backend.down.moved == 6000
    return program


@pytest.mark.parametrize("change", ["rewritten", "replaced", "written here"])
async def test_an_old_prefetch_is_not_used_once_its_file_has_changed(
    autojump_clock, folder, tmp_path, change
):
    program, new = await pause_after_prefetch(folder), b"n" * 1000
    if change == "rewritten":
        (tmp_path / "003.jpg").write_bytes(new)
    elif change == "replaced":
        (tmp_path / "new").write_bytes(new)
        os.utime(tmp_path / "new", ns=(LONG_AGO, LONG_AGO))
        (tmp_path / "new").rename(tmp_path / "003.jpg")
    else:
        await (await program.open("003.jpg", os.O_WRONLY)).write(0, new)
    assert await program.read("003.jpg") == new


async def test_an_old_prefetch_is_not_used_after_its_lease_was_broken(
    autojump_clock, folder, tmp_path, monkeypatch
):
    monkeypatch.setattr(ScriptedFile, "leased", True)
    program = await pause_after_prefetch(folder, times_freeze=True, opens_block_others=True)
    node = await program.find("003.jpg")

    async def rewrite_meanwhile(name, *_):
        if name == "close":
            program.backend.before = program.backend.after
            (tmp_path / "003.jpg").write_bytes(b"n" * 1000)
            os.utime(tmp_path / "003.jpg", ns=(LONG_AGO, LONG_AGO))
            with trio.move_on_after(0):
                await program.system.lease_broken(node.open_state.lease_key)

    program.backend.before = rewrite_meanwhile
    assert await program.read("003.jpg") == b"n" * 1000


async def test_times_that_are_too_young_to_tell_revalidate_nothing(
    autojump_clock, folder, tmp_path, monkeypatch
):
    monkeypatch.setattr("time.time_ns", lambda: LONG_AGO + 1)
    program = await pause_after_prefetch(folder)
    (tmp_path / "003.jpg").write_bytes(b"n" * 1000)
    os.utime(tmp_path / "003.jpg", ns=(LONG_AGO, LONG_AGO))
    assert await program.read("003.jpg") == b"n" * 1000


async def test_a_walk_that_writes_each_file_reads_what_it_wrote(autojump_clock, folder):
    program = await folder(sizes := numbered(6, 50_000))
    program.backend.up.rate = 1000
    for name in sizes:
        writer = await program.open(name, os.O_WRONLY)
        await writer.write(0, b"ours")
        assert await program.read(name, 4) == b"ours"
        program.system.opener.release(writer)


@pytest.mark.parametrize("trips_to_open", [1, 3])
async def test_a_download_does_not_stop_a_walk(autojump_clock, folder, nursery, trips_to_open):
    sizes = numbered(200, 8000)
    program = await folder(sizes | {"other/big": 30 * MIB}, VPN, trips_to_open=trips_to_open)
    nursery.start_soon(program.read, "other/big", math.inf, MIB)
    await trio.sleep(2)
    began = trio.current_time()
    for name in sizes:
        assert len(await program.read(name)) == 8000
    assert trio.current_time() - began < 7 * sum(sizes.values()) / VPN


async def test_a_file_can_be_renamed_while_its_prefetch_is_revalidated(
    autojump_clock, folder, nursery
):
    program = await pause_after_prefetch(folder, times_freeze=True)
    root, state = program.system.table.root, (await program.find("004.jpg")).open_state
    nursery.start_soon(program.read, "002.jpg")
    with trio.fail_after(5):
        while not state.is_opening:
            await trio.sleep(0.001)
        await program.system.renaming.rename(root, b"004.jpg", root, b"new", True)
    assert len(await program.read("new")) == 1000
