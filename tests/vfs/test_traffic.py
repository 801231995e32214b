"""Transfers on a link with a rate, on a clock that only the link advances."""

import errno
import random

import pytest
import trio

from smbfuse.vfs.backend import FsError
from tests.support.scripted_backend import ScriptedBackend

MIB = 1 << 20
SLOW, VPN, LAN = 625_000, 2_500_000, 110_000_000


@pytest.fixture
def linked(start, tmp_path):
    async def linked(rate, round_trip=0.03):
        backend = ScriptedBackend(tmp_path, round_trip)
        backend.up.rate = backend.down.rate = rate
        return await start(backend)

    return linked


def content(size):
    return (random.Random(1).randbytes(MIB + 1) * (size // MIB + 1))[:size]


async def upload(program, name, data):
    opened = await program.create(name)
    for offset in range(0, len(data), MIB):
        await opened.write(offset, data[offset : offset + MIB])
    await opened.flush()


async def transfer(program, tmp_path, way, size, name="big"):
    """Returns the bytes a second."""
    data, began = content(size), trio.current_time()
    if way == "up":
        await upload(program, name, data)
        assert (tmp_path / name).read_bytes() == data
    else:
        (tmp_path / name).write_bytes(data)
        assert await program.read(name, block_size=MIB if way == "down" else 4096) == data
    return size / (trio.current_time() - began)


async def ask_now_and_then(program, waits):
    while True:
        await trio.sleep(0.37)
        began = trio.current_time()
        await program.backend.stat(())
        waits.append(trio.current_time() - began)


@pytest.mark.parametrize("way", ["up", "down", "down in pages"])
@pytest.mark.parametrize(("rate", "round_trip"), [(SLOW, 0.03), (VPN, 0.03), (VPN, 0.2)])
async def test_a_transfer_fills_the_link_and_delays_others_little(
    autojump_clock, linked, nursery, tmp_path, way, rate, round_trip
):
    program, waits = await linked(rate, round_trip), []
    nursery.start_soon(ask_now_and_then, program, waits)
    achieved = await transfer(program, tmp_path, way, 16 * rate)
    assert achieved > (0.95 if round_trip < 0.1 else 0.85) * rate
    assert max(waits[10:]) < 2.2 * round_trip + 0.04
    counts = program.system.statistics()
    estimate = counts.upload_bytes_per_second if way == "up" else counts.download_bytes_per_second
    assert estimate == pytest.approx(rate, rel=0.1) and not counts.wasted_bytes


@pytest.mark.parametrize("way", ["up", "down"])
async def test_a_fast_link_is_soon_filled(autojump_clock, linked, tmp_path, way):
    assert await transfer(await linked(LAN, 0.01), tmp_path, way, 64 * MIB) > 0.85 * LAN


@pytest.mark.parametrize("way", ["up", "down"])
async def test_the_estimate_follows_a_link_that_changes(
    autojump_clock, linked, nursery, tmp_path, way
):
    program, waits = await linked(20 * VPN), []
    backend = program.backend
    await transfer(program, tmp_path, way, 16 * MIB, "first")
    backend.up.rate = backend.down.rate = VPN
    await transfer(program, tmp_path, way, 16 * MIB, "second")
    nursery.start_soon(ask_now_and_then, program, waits)
    await transfer(program, tmp_path, way, 8 * MIB, "third")
    assert max(waits) < 0.12
    backend.round_trip = 0.25
    await transfer(program, tmp_path, way, 16 * MIB, "fourth")
    assert await transfer(program, tmp_path, way, 32 * MIB, "fifth") > 0.8 * VPN


async def test_a_server_that_is_slow_but_works_side_by_side_is_no_narrow_link(
    autojump_clock, linked, tmp_path
):
    program, chance = await linked(LAN, 0.001), random.Random(1)

    async def before(*_):
        await trio.sleep(chance.uniform(0.03, 0.06))

    program.backend.before = before
    assert await transfer(program, tmp_path, "up", 128 * MIB) > 0.5 * LAN


async def test_a_small_file_goes_before_a_download(autojump_clock, linked, nursery, tmp_path):
    program = await linked(VPN)
    (tmp_path / "small").write_bytes(content(300_000))
    nursery.start_soon(transfer, program, tmp_path, "down", 32 * MIB)
    await trio.sleep(3)
    began = trio.current_time()
    assert await program.read("small") == content(300_000)
    assert trio.current_time() - began < 0.6


async def test_requests_that_are_stuck_give_up_their_share_of_the_link(
    autojump_clock, linked, nursery, tmp_path
):
    program = await linked(VPN)

    async def before(name, *arguments):
        if name == "write" and not any(arguments[1][:64]):
            await trio.sleep_forever()

    program.backend.before = before
    nursery.start_soon(upload, program, "stuck", bytes(MIB))
    await trio.sleep(1)
    assert await transfer(program, tmp_path, "up", 32 * MIB) > 0.8 * VPN


async def test_a_write_of_which_one_part_is_refused_fails(autojump_clock, linked):
    program = await linked(SLOW)

    async def before(name, *arguments):
        if name == "write" and 100_000 < arguments[0] < 170_000:
            raise FsError(errno.ENOSPC)

    program.backend.before = before
    with pytest.raises(FsError, match="No space"):
        await upload(program, "f", content(MIB))
    assert not program.system.statistics().unsent_bytes


@pytest.mark.parametrize("real_size", [0, 70_000, 500_000, 900_000, 2 * MIB])
async def test_a_read_in_parts_ends_where_the_file_now_does(
    autojump_clock, start, tmp_path, real_size
):
    (tmp_path / "f").write_bytes(bytes(500_000))
    opened = await (await start(cache="none")).open("f")
    (tmp_path / "f").write_bytes(content(real_size))
    assert await opened.read(0, MIB) == content(real_size)[:MIB]
