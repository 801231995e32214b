"""Ids and names from the server never confuse two files or reach outside the mount."""

import itertools
import os

import pytest
import trio

from smbfuse.vfs.backend import Attr, Entry, FsError
from tests.support.scripted_backend import ScriptedBackend

IDS = {
    "zero": lambda found: 0,
    "repeated": lambda found: 7,
    "the root's": lambda found: 1,
    "changing": lambda found, count=itertools.count(10): next(count),  # noqa: B008
    "huge": lambda found: found.st_ino << 70,
}


@pytest.mark.parametrize("ids", IDS)
async def test_bad_ids_keep_files_apart_and_numbers_steady(autojump_clock, start, tmp_path, ids):
    (tmp_path / "d").mkdir()
    names = ["a", "b", "d/a", "d/b"]
    for index, name in enumerate(names):
        (tmp_path / name).write_bytes(b"%d" % index)
        os.utime(tmp_path / name, (1, 1))
    backend = ScriptedBackend(tmp_path)
    backend.file_id = IDS[ids]
    program = await start(backend)
    seen = []
    for _ in range(2):
        await program.list()
        assert [await program.read(name) for name in names] == [b"0", b"1", b"2", b"3"]
        seen.append([(await program.find(name)).number for name in [*names, "d", ""]])
        await trio.sleep(2)
    assert seen[0] == seen[1] and len(set(seen[0])) == 6


async def test_impossible_names_are_dropped_and_padding_is_cut(autojump_clock, start, tmp_path):
    program = await start()
    attr = Attr(0o100644, 0, 0, 0, 0)
    names = [b"", b".", b"..", b"../x", b"a/b", b"a\0b", b"..\0", b"x" * 5000, b"ok\0\0", b"ok"]
    program.backend.extra_entries = [Entry(name, attr) for name in names]
    assert list(await program.list()) == ["ok"]


async def test_hard_links_share_an_inode(autojump_clock, start, tmp_path):
    (tmp_path / "a").touch()
    os.link(tmp_path / "a", tmp_path / "b")
    program = await start()
    listed = await program.list()
    assert listed["a"] is listed["b"]
    await program.remove("a")
    assert listed["b"].path() == (b"b",)


async def test_a_rename_made_elsewhere_keeps_the_inode(autojump_clock, start, tmp_path):
    (tmp_path / "a").mkdir()
    program = await start()
    node = await program.find("a")
    (tmp_path / "a").rename(tmp_path / "b")
    assert await program.find("b") is node


async def test_a_reused_id_does_not_revive_a_removed_folder(autojump_clock, start, tmp_path):
    (tmp_path / "a").mkdir()
    os.utime(tmp_path / "a", (1, 1))
    backend = ScriptedBackend(tmp_path)
    backend.file_id = lambda found: 7
    program = await start(backend)
    node = await program.find("a")
    (tmp_path / "a").rmdir()
    (tmp_path / "b").mkdir()
    assert await program.find("b") is not node


async def test_an_open_file_that_is_replaced_elsewhere_keeps_its_data(
    autojump_clock, start, tmp_path
):
    (tmp_path / "f").write_bytes(b"old")
    (tmp_path / "g").write_bytes(b"newer")
    program = await start()
    opened = await program.open("f")
    (tmp_path / "g").rename(tmp_path / "f")
    with pytest.raises(FsError, match="Stale"):
        await program.open("f")
    assert await program.read("f") == b"newer"
    await trio.sleep(2)
    assert await opened.read(0, 10) == b"old"


async def test_listing_the_attributes_of_a_file_that_we_are_replacing(
    autojump_clock, start, tmp_path, nursery
):
    for name in ("draft", "f"):
        (tmp_path / name).touch()
    program = await start(ScriptedBackend(tmp_path, xattrs=True))
    node = await program.find("f")
    nursery.start_soon(program.rename, "draft", "f")
    while not program.system._nodes.rename_lock.is_locked(node):
        await trio.sleep(0.001)
    assert not await program.system.metadata.list_xattrs(node)
