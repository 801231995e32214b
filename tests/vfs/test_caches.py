"""Staleness is bounded, and a late reply never brings old state back."""

import os

import pytest
import trio

from smbfuse.vfs.backend import Range
from smbfuse.vfs.names.readdir import OpenFolder
from tests.vfs.conftest import NoKernel


def hold_replies(backend, operation):
    """The server does `operation` at once, but its reply waits for the returned event."""
    release = trio.Event()

    async def after(name, *_):
        if name == operation:
            await release.wait()

    backend.after = after
    return release


async def test_attributes_are_believed_for_the_timeout_and_no_longer(
    autojump_clock, start, tmp_path
):
    (tmp_path / "f").write_bytes(b"1")
    program = await start()
    await program.stat("f")
    (tmp_path / "f").write_bytes(b"123")
    await trio.sleep(0.9)
    assert (await program.stat("f")).size == 1
    await trio.sleep(0.11)
    assert (await program.stat("f")).size == 3


async def test_the_kernel_gets_only_what_is_left_of_the_timeout(autojump_clock, start, tmp_path):
    (tmp_path / "f").touch()
    program = await start()
    await program.list()
    await trio.sleep(0.7)
    found = await program.system.lookups.find(program.system.table.root, b"f")
    assert found.lifetime == pytest.approx(0.3)
    assert program.system.attributes.tell_kernel(found.node, trio.current_time()) == pytest.approx(
        0.3
    )


async def test_timeout_zero_turns_the_caches_off(autojump_clock, start, tmp_path):
    program = await start(file_timeout=0, dir_timeout=0)
    assert await program.list() == {}
    (tmp_path / "f").write_bytes(b"new")
    assert await program.read("f") == b"new"
    assert list(await program.list()) == ["f"]


async def test_a_listing_answers_hits_and_misses(autojump_clock, start, tmp_path):
    (tmp_path / "f").touch()
    program = await start()
    await program.list()
    assert await program.find("f") and not await program.find("g")
    assert program.backend.calls == {"list": 1}


async def test_misses_on_ascii_names_cost_no_listing(autojump_clock, start):
    program = await start()
    for number in range(20):
        assert not await program.find(f"missing{number}")
    assert program.backend.calls == {"stat": 20}


async def test_a_late_listing_keeps_local_changes(autojump_clock, start, tmp_path, nursery):
    (tmp_path / "old").touch()
    program = await start()
    await program.find("old")
    release = hold_replies(program.backend, "list")
    nursery.start_soon(program.list)
    await trio.sleep(0.1)
    await program.remove("old")
    await program.create("new")
    release.set()
    await trio.sleep(0.1)
    assert list(await program.list()) == ["new"]
    assert program.backend.calls["list"] == 1


@pytest.mark.parametrize("forgotten", [False, True])
async def test_a_late_listing_does_not_undo_a_write(
    autojump_clock, start, tmp_path, nursery, forgotten
):
    (tmp_path / "f").touch()
    program = await start()
    opened = await program.open("f", os.O_WRONLY)
    release = hold_replies(program.backend, "list")
    nursery.start_soon(program.list)
    await trio.sleep(0.1)
    await opened.write(0, b"12345")
    await opened.flush()
    program.system.opener.release(opened)
    await trio.sleep(0.1)
    if forgotten:
        program.forget_all()
    release.set()
    await trio.sleep(0.1)
    assert (await program.stat("f")).size == 5


async def test_a_request_overtaken_by_a_rename_is_sent_again(
    autojump_clock, start, tmp_path, nursery
):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/f").write_bytes(b"data")
    program = await start()
    folder = await program.find("a")

    async def before(name, path, *_):
        if name == "stat" and path == (b"a", b"f"):
            await program.rename("a", "b")

    program.backend.before = before
    found = await program.system.lookups.find(folder, b"f")
    assert found.node.path() == (b"b", b"f")


async def test_inodes_go_when_the_kernel_forgets_them_and_keep_their_numbers(
    autojump_clock, start, tmp_path
):
    (tmp_path / "a/b").mkdir(parents=True)
    (tmp_path / "a/b/f").write_bytes(b"x")
    program = await start()
    number = (await program.list("a/b"))["f"].number
    await program.read("a/b/f")
    program.forget_all()
    await trio.sleep(20)
    assert program.system.statistics().inodes == 1
    assert (await program.find("a/b/f")).number == number


async def test_requests_wait_for_a_rename_above_them(autojump_clock, start, tmp_path, nursery):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/f").write_bytes(b"data")
    program = await start()
    node = await program.find("a/f")
    release = hold_replies(program.backend, "rename")
    nursery.start_soon(program.rename, "a", "b")
    await trio.sleep(0.1)
    results = {}

    async def record(key, request, *arguments):
        results[key] = await request(*arguments)

    nursery.start_soon(record, "open", program.system.open, node, os.O_RDONLY)
    nursery.start_soon(record, "old name", program.find, "a")
    await trio.sleep(0.1)
    assert not results
    release.set()
    await trio.sleep(0.1)
    assert (await results["open"].read(0, 9), results["old name"]) == (b"data", None)


async def test_a_lock_brings_the_new_size(autojump_clock, start, tmp_path):
    (tmp_path / "f").write_text("9")
    program = await start()
    opened = await program.open("f", os.O_RDWR)
    (tmp_path / "f").write_text("10")
    await program.system.locks.lock(opened, "owner", 1, Range(0, 1, True), wait=False)
    assert (await program.stat("f")).size == 2


async def test_a_read_during_an_append_includes_it(autojump_clock, start, tmp_path, nursery):
    (tmp_path / "f").write_text("old")
    program = await start()
    reader, writer = await program.open("f"), await program.open("f", os.O_WRONLY | os.O_APPEND)
    nursery.start_soon(writer.write, 3, b"new", os.O_APPEND)
    await trio.sleep(program.backend.round_trip / 10)
    assert bytes(await reader.read(0, 4096, fills_pages=True)) == b"oldnew"


async def test_no_invalidation_can_overtake_the_length_that_follows_a_lock(
    autojump_clock, start, tmp_path, monkeypatch
):
    """The kernel takes in a reply only when its caller next runs, and drops an overtaken one."""
    (tmp_path / "f").touch()
    program = await start()
    system, opened = program.system, await program.open("f", os.O_RDWR)
    dropped = []
    monkeypatch.setattr(
        NoKernel, "drop_attributes", lambda _, number: dropped.append(number) or True
    )
    (tmp_path / "f").write_bytes(b"a rival's record")
    await system.locks.lock(opened, "owner", 1, Range(0, 9, exclusive=True), wait=False)
    # An older reply may still be on its way in, even one that the kernel is not to keep.
    assert dropped == [opened.node.number]
    await system.revalidator.refresh_for_kernel(opened.node, before_io=True)
    assert system.attributes.tell_kernel(opened.node, trio.current_time()) == 0
    await system.lease_broken(opened.state.lease_key)
    assert dropped == [opened.node.number]
    await trio.sleep(2)
    await system.revalidator.refresh_for_kernel(opened.node, before_io=True)
    assert system.attributes.tell_kernel(opened.node, trio.current_time()) == 1


@pytest.mark.parametrize(("pause", "is_listed_again"), [(1.5, False), (2.5, True)])
async def test_a_huge_listing_lasts_while_a_program_stats_its_entries(
    start, tmp_path, autojump_clock, monkeypatch, pause, is_listed_again
):
    """The listing takes a second, and so may be handed out for a second beyond `actimeo`."""
    monkeypatch.setattr("smbfuse.vfs.names.readdir._HUGE", 5)
    monkeypatch.setattr("smbfuse.vfs.names.readdir._SECONDS_PER_ENTRY", 1)
    for number in range(10):
        (tmp_path / f"f{number}").touch()
    program = await start()
    backend, folders, list_at_once = program.backend, program.system.folders, program.backend.list

    async def list_slowly(path):
        await trio.sleep(1)
        return await list_at_once(path)

    backend.list = list_slowly
    opened = OpenFolder(program.system.table.root)
    await folders.read(opened, 0, lambda name, *_: name < b"f5")
    await trio.sleep(pause)
    await folders.read(opened, 7, lambda *_: True)
    backend.calls.clear()
    await program.stat("f7")
    assert bool(backend.calls) == is_listed_again
