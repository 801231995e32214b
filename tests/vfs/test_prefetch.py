"""What is fetched ahead, counted in round trips on a clock that only the server advances."""

import os

import pytest
import trio

from smbfuse.vfs.backend import Owner
from tests.support.scripted_backend import ScriptedBackend


@pytest.fixture
def files(tmp_path):
    """66 folders of 8 files."""
    paths = []

    def fill(folder, fan_outs):
        for index in range(8):
            paths.append(str((folder / f"f{index}").relative_to(tmp_path)))
            (folder / f"f{index}").write_text(paths[-1])
        for index in range(fan_outs[0] if fan_outs else 0):
            (folder / f"d{index}").mkdir()
            fill(folder / f"d{index}", fan_outs[1:])

    fill(tmp_path, (5, 4, 2))
    return paths


async def walk(program, path="", read=False, order=sorted):
    for name, node in order((await program.list(path)).items()):
        inner = os.path.join(path, name)
        if node.folder:
            await walk(program, inner, read, order)
        elif read:
            assert await program.read(inner) == inner.encode()


ORDERS = {
    "name": sorted,
    "inode": lambda items: sorted(items, key=lambda item: item[1].number),
    "files first": lambda items: sorted(items, key=lambda item: (bool(item[1].folder), item[0])),
    "backwards": lambda items: sorted(items, reverse=True),
}


async def round_trips(program, work):
    began = trio.current_time()
    await work
    return (trio.current_time() - began) / program.backend.round_trip


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("read", "most"), [(False, 10), (True, 45)])
async def test_a_walk_takes_few_round_trips(autojump_clock, start, files, order, read, most):
    program = await start()
    assert await round_trips(program, walk(program, "", read, ORDERS[order])) < most
    assert program.backend.calls["list"] == 66
    assert program.backend.calls["open"] == (528 if read else 0)


async def test_reading_after_the_whole_tree_was_listed(autojump_clock, start, files):
    async def read_all():
        for path in sorted(files, key=lambda path: os.path.split(path)):
            await program.read(path)

    program = await start()
    await walk(program)
    assert await round_trips(program, read_all()) < 25


async def test_stat_by_path_without_listing_gains_too(autojump_clock, start, files):
    async def stat_all():
        for path in sorted(files):
            await program.stat(path)

    program = await start()
    assert await round_trips(program, stat_all()) < 45


async def test_one_listing_and_one_read_fetch_nothing_extra(autojump_clock, start, files):
    program = await start()
    await program.list()
    await program.read("f3")
    await trio.sleep(0.5)
    assert program.backend.calls == {"list": 1, "open": 1, "close": 1}


async def test_unused_prefetches_are_few_and_their_handles_close(autojump_clock, start, files):
    program = await start()
    await program.list()
    await program.read("f0")
    await program.read("f1")
    await trio.sleep(6)
    assert 2 < program.backend.calls["open"] < 50
    assert not program.backend.open_files


async def test_prefetched_data_is_no_older_than_the_timeout(autojump_clock, start, files, tmp_path):
    program = await start()
    await program.list()
    await program.read("f0")
    await program.read("f1")
    await trio.sleep(0.1)
    (tmp_path / "f2").write_bytes(b"changed")
    await trio.sleep(1)
    assert await program.read("f2") == b"changed"


@pytest.mark.parametrize(
    ("setting", "side_effects", "is_on"),
    [("auto", True, False), ("off", False, False), ("on", True, True)],
)
async def test_the_option_and_side_effects(
    autojump_clock, start, files, tmp_path, setting, side_effects, is_on
):
    program = await start(ScriptedBackend(tmp_path, side_effects=side_effects), prefetch=setting)
    await walk(program, "d0", read=True)
    assert bool(program.system.statistics().prefetched) == is_on


async def test_empty_and_offline_files_are_not_read_ahead(autojump_clock, start, tmp_path):
    for name, size in {"a": 1, "b": 1, "empty": 0, "offline": 7, "plain": 1}.items():
        (tmp_path / name).write_bytes(bytes(size))
    backend, opened = ScriptedBackend(tmp_path), []
    honest = backend.attr
    backend.attr = lambda found: honest(found)._replace(remote=found.st_size == 7)

    async def before(name, *arguments):
        opened.extend(arguments[0] if name == "open" else ())

    backend.before = before
    program = await start(backend)
    await program.list()
    await program.read("a")
    await program.read("b")
    await trio.sleep(0.5)
    assert sorted(opened) == [b"a", b"b", b"plain"]


async def test_a_program_that_fills_a_tree_finds_the_folders_above_still_listed(
    autojump_clock, start
):
    program = await start()
    for path in ("top", "top/inner"):
        made = await program.system.creation.mkdir(*await program.split(path), 0o755, Owner(0, 0))
        made.lookups += 1
    for number in range(30):
        await trio.sleep(0.1)
        program.system.opener.release(await program.create(f"top/inner/{number}"))
    top = await program.find("top")
    assert await round_trips(program, program.system.lookups.find(top, b"next")) == 0


async def test_a_folder_that_was_made_long_before_it_is_filled_is_listed_for_its_misses(
    autojump_clock, start
):
    """As by rsync, which makes all folders first, and then looks for each file."""
    program = await start()
    folder = await program.system.creation.mkdir(*await program.split("d"), 0o755, Owner(0, 0))
    program.system.table.count_lookup(folder)
    await trio.sleep(60)
    program.system.opener.release(await program.create("elsewhere"))
    await program.find("d")
    program.backend.calls.clear()
    for number in range(8):
        assert await program.find(f"d/{number}") is None
    assert program.backend.calls["list"] == 1 and program.backend.calls["stat"] <= 2


async def test_a_program_that_has_read_files_elsewhere_finds_the_folders_ahead_listed(
    autojump_clock, start, files, tmp_path
):
    """As git does, which reads .git and then examines the tree."""
    (tmp_path / ".git").mkdir()
    for index in range(40):
        (tmp_path / f".git/f{index}").write_text("a setting")

    async def stat_all():
        for path in sorted(files):
            await program.stat(path)

    program = await start()
    await program.list(".git")
    for index in range(3):
        await program.read(f".git/f{index}")
    assert await round_trips(program, stat_all()) < 8
