"""Write-behind, read-ahead and silly renames, with replies delayed and failed at will."""

import errno
import os
import random

import pytest
import trio

from smbfuse.vfs.backend import FsError
from tests.support.scripted_backend import ScriptedFile

MIB = 1 << 20


def fail(backend, operation, code, when=lambda *_: True):
    async def before(name, *arguments):
        if name == operation and when(*arguments):
            raise FsError(code)

    backend.before = before


async def test_small_writes_are_merged(autojump_clock, start, tmp_path):
    program = await start()
    opened = await program.create("f")
    for index in range(512):
        await opened.write(index * 4096, b"x" * 4096)
    await opened.flush()
    assert program.backend.calls["write"] < 512 / 10
    assert (tmp_path / "f").stat().st_size == 2 * MIB


async def test_a_write_goes_out_without_a_flush(autojump_clock, start, tmp_path):
    opened = await (await start()).create("f")
    await opened.write(0, b"soon")
    await trio.sleep(0.1)
    assert (tmp_path / "f").read_bytes() == b"soon"


async def test_overlapping_writes_land_in_order_on_a_server_that_reorders(
    autojump_clock, start, tmp_path
):
    program, chance, model = await start(), random.Random(1), bytearray(2000)

    async def before(*_):
        await trio.sleep(chance.random())

    program.backend.before = before
    opened = await program.create("f")
    await opened.write(0, bytes(model))
    for index in range(250):
        offset, data = chance.randrange(1900), bytes([index]) * chance.randrange(1, 100)
        model[offset : offset + len(data)] = data
        await opened.write(offset, data)
        if index % 50 == 0:
            assert await opened.read(0, 4096) == model
    await opened.flush()
    assert (tmp_path / "f").read_bytes() == model


async def test_unsent_data_is_bounded_and_holds_up_no_other_file(autojump_clock, start, tmp_path):
    program = await start()
    stuck, other = await program.create("stuck"), await program.create("other")

    async def before(name, *arguments):
        if name == "write" and arguments[1] != b"through":
            await trio.sleep_forever()

    program.backend.before = before
    with trio.move_on_after(60):
        for index in range(200):
            await stuck.write(index * MIB, bytes(MIB))
    assert 0 < program.system.statistics().unsent_bytes <= 33 * MIB
    await other.write(0, b"through")
    await other.flush()
    assert (tmp_path / "other").read_bytes() == b"through"


async def test_a_lost_write_fails_every_later_fsync_and_close(autojump_clock, start):
    program = await start()
    opened = await program.create("f")
    fail(program.backend, "write", errno.ENOSPC, lambda offset, _: offset == 0)
    await opened.write(0, b"lost")
    await trio.sleep(1)
    with pytest.raises(FsError, match="No space"):
        await opened.write(4, b"next")
    await opened.write(4, b"next")
    for finish in (opened.sync, opened.sync, opened.flush):
        with pytest.raises(FsError, match="No space"):
            await finish()


@pytest.mark.parametrize("has_reconnected", [False, True])
async def test_a_lease_break_waits_for_writes_unless_the_lease_was_void(
    autojump_clock, start, monkeypatch, has_reconnected
):
    monkeypatch.setattr(ScriptedFile, "leased", True)
    program = await start()
    opened = await program.create("f")
    await opened.write(0, b"unsent")
    if has_reconnected:
        program.system.reconnected()
    await program.system.lease_broken(opened.state.lease_key)
    assert opened.state.dirty == has_reconnected


async def test_a_leased_file_with_no_cached_pages_is_read_again_in_one_round_trip(
    autojump_clock, start, tmp_path, monkeypatch
):
    monkeypatch.setattr(ScriptedFile, "leased", True)
    (tmp_path / "f").write_bytes(b"data")
    program = await start()
    program.system.opener.release(await program.open("f"))
    began = trio.current_time()
    assert await program.read("f") == b"data"
    assert trio.current_time() - began == pytest.approx(program.backend.round_trip)


async def test_sequential_reading_is_pipelined(autojump_clock, start, tmp_path):
    data = random.Random(1).randbytes(24 * MIB + 5)
    (tmp_path / "f").write_bytes(data)
    program = await start()
    began = trio.current_time()
    assert await program.read("f") == data
    assert trio.current_time() - began < 12 * program.backend.round_trip


async def test_a_slow_reader_is_not_fetched_for_twice(autojump_clock, start, tmp_path):
    (tmp_path / "f").write_bytes(bytes(30 * MIB))
    program, sizes = await start(), []

    async def before(name, *arguments):
        sizes.extend(arguments[1:] if name == "read" else ())

    program.backend.before = before
    opened = await program.open("f")
    for offset in range(0, 20 * MIB, MIB // 8):
        await opened.read(offset, MIB // 8)
        await trio.sleep(0.125)
    assert sum(sizes) < 22 * MIB


async def test_random_reading_fetches_nothing_ahead(autojump_clock, start, tmp_path):
    (tmp_path / "f").write_bytes(bytes(8 * MIB))
    program = await start()
    opened = await program.open("f")
    for block in (5, 2, 7, 3):
        await opened.read(block * MIB, 4096)
    await trio.sleep(0.5)
    assert program.backend.calls["read"] == 4


async def test_a_failure_ahead_does_not_fail_the_read_before_it(autojump_clock, start, tmp_path):
    (tmp_path / "f").write_bytes(bytes(2 * MIB))
    program = await start()
    fail(program.backend, "read", errno.EACCES, lambda offset, size: offset + size > MIB)
    opened = await program.open("f")
    for offset in range(0, MIB, 65536):
        assert len(await opened.read(offset, 65536)) == 65536
    with pytest.raises(FsError, match="Permission"):
        await opened.read(MIB, 65536)


async def test_what_was_read_ahead_yields_to_changes_here_and_elsewhere(
    autojump_clock, start, tmp_path
):
    (tmp_path / "f").write_bytes(b"old")
    program = await start()
    reader, writer = await program.open("f"), await program.open("f", os.O_WRONLY)
    await writer.write(0, b"our")
    assert await reader.read(0, 10) == b"our"
    program.system.opener.release(writer)
    second = await program.open("f")
    (tmp_path / "f").write_bytes(b"theirs")
    await trio.sleep(1.1)
    assert await second.read(0, 10) == b"theirs"


async def test_an_append_goes_after_what_others_added(autojump_clock, start, tmp_path):
    program = await start()
    opened = await program.create("f")
    await opened.write(0, b"a", os.O_APPEND)
    with (tmp_path / "f").open("ab") as other:
        other.write(b"b")
    await opened.write(1, b"c", os.O_APPEND)
    assert (tmp_path / "f").read_bytes() == b"abc"


async def test_silly_renames_nest_and_vanish(autojump_clock, start, tmp_path):
    (tmp_path / "a/b").mkdir(parents=True)
    (tmp_path / "a/b/f").write_bytes(b"data")
    program = await start()
    opened = await program.open("a/b/f", os.O_RDWR)
    for path in ("a/b/f", "a/b", "a"):
        await program.remove(path)
    await trio.sleep(2)
    assert await program.list() == {} and len(os.listdir(tmp_path)) == 1
    assert await opened.read(0, 10) == b"data"
    program.system.opener.release(opened)
    await trio.sleep(1)
    assert os.listdir(tmp_path) == []


async def test_no_open_gets_a_silly_renamed_file_whose_deletion_has_begun(
    autojump_clock, start, tmp_path
):
    """A journal would drop the file from under that open, since it keeps no handle on it."""
    (tmp_path / "f").write_bytes(b"data")
    program = await start()
    opened = await program.open("f", os.O_RDWR)
    await program.remove("f")
    is_deleting = trio.Event()

    async def before(name, *_):
        if name == "unlink":
            is_deleting.set()
            await trio.sleep(1)

    program.backend.before = before
    program.system.opener.release(opened)
    await is_deleting.wait()
    with pytest.raises(FsError) as caught:
        await program.system.open(opened.node, os.O_RDONLY)
    assert caught.value.code == errno.ESTALE


async def test_a_silly_renamed_file_goes_though_the_server_loses_its_handle(
    autojump_clock, start, tmp_path
):
    (tmp_path / "f").touch()
    program = await start()
    opened = await program.open("f")
    await program.remove("f")
    refusals = [errno.ESTALE]
    fail(program.backend, "unlink", errno.ESTALE, lambda *_: refusals and refusals.pop())
    program.system.opener.release(opened)
    await trio.sleep(2)
    assert not refusals and os.listdir(tmp_path) == []


async def test_a_failed_rename_gives_the_open_target_its_name_back(autojump_clock, start, tmp_path):
    (tmp_path / "source").write_bytes(b"new")
    (tmp_path / "target").write_bytes(b"old")
    program = await start()
    opened = await program.open("target")
    fail(program.backend, "rename", errno.EACCES, lambda source, _: source == (b"source",))
    with pytest.raises(FsError, match="Permission"):
        await program.rename("source", "target")
    program.system.opener.release(opened)
    await trio.sleep(1)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "source": b"new",
        "target": b"old",
    }


async def test_orphans_of_a_killed_mount_do_not_block_rmdir(autojump_clock, start, tmp_path):
    (tmp_path / "d").mkdir()
    (tmp_path / "d/.smbfuse-0123456789abcdef").touch()
    (tmp_path / "d/real").touch()
    program = await start()
    with pytest.raises(FsError, match="not empty"):
        await program.remove("d")
    assert len(os.listdir(tmp_path / "d")) == 2
    await program.remove("d/real")
    await program.remove("d")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("offsets", [(0, 65536), (65536, 0)])
async def test_what_was_read_ahead_past_an_unsent_write_is_dropped(
    autojump_clock, start, tmp_path, nursery, offsets
):
    (tmp_path / "f").write_bytes(bytes(MIB))
    program = await start()
    opened = await program.open("f", os.O_RDWR)
    await opened.write(0, b"first")
    for offset in offsets:
        nursery.start_soon(opened.read, offset, 65536)
    await trio.sleep(0.005)
    await opened.write(140_000, b"second")
    await trio.sleep(0.03)
    assert await opened.read(140_000, 6) == b"second"


async def test_the_rest_of_an_append_that_may_have_landed_is_not_taken_again(
    autojump_clock, start, tmp_path
):
    """The kernel makes a short write of a call whose second request fails, and programs go on."""
    program = await start()
    opened = await program.create("f")
    await opened.write(0, b"first ", os.O_APPEND)
    quiet = program.backend.after

    async def lose_the_reply(*_):
        program.backend.after = quiet
        raise FsError(errno.EIO)

    program.backend.after = lose_the_reply
    for rest in (b"second ", b"second third "):
        with pytest.raises(FsError, match="Input/output"):
            await opened.write(6, rest, os.O_APPEND)
    await opened.write(6, b"other", os.O_APPEND)
    assert (tmp_path / "f").read_bytes() == b"first second other"
