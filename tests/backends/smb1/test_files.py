import errno
import os
import stat

import pytest
import trio

from smbfuse.smb.smb1.header import Command
from smbfuse.vfs.backend import FLOCK_BYTE, Access, Changes, FsError, Range
from tests.backends.smb.meddler import Raw
from tests.backends.smb.support import OWNER, WRITE, fails_with, get, until
from tests.support.processes import wait_until


async def test_large_io_past_4_gib(backend, disk):
    data, offset = os.urandom(3_000_001), 5 << 30
    file = (await backend.create((b"big",), WRITE, 0o644, OWNER)).file
    assert await file.write(offset, data) == len(data)
    await file.sync()
    assert await file.read(offset, 4_000_000) == data
    assert await file.read(6 << 30, 10) == b""
    await file.close()
    with (disk / "big").open("rb") as stored:
        stored.seek(offset)
        assert stored.read() == data


async def test_reads_are_pipelined(backend, meddler, disk):
    (disk / "f").write_bytes(bytes(1 << 20))
    file = (await backend.open((b"f",), Access())).file
    held = []

    def hold_back(frame):
        """Nothing is answered until eight reads are on their way."""
        held.append(len(frame).to_bytes(4) + frame)
        return Raw(b"" if len(held) < 8 else b"".join(held) if len(held) == 8 else held[-1])

    meddler.on_request = hold_back
    with trio.fail_after(20):
        assert len(await file.read(0, 1 << 20)) == 1 << 20


async def test_open_brings_the_start_or_truncates(backend, disk):
    (disk / "f").write_bytes(b"abcdef")
    assert (await backend.open((b"f",), Access(head=100))).head == b"abcdef"
    assert (await backend.open((b"f",), Access(head=4))).head == b"abcd"
    assert (await backend.open((b"f",), Access(write=True, truncate=True))).attr.size == 0
    assert (disk / "f").read_bytes() == b""


async def test_a_long_listing_agrees_with_stat(backend, disk):
    names = {f"ピプ-{number}-{'x' * (number % 90)}" for number in range(2500)}
    for name in names:
        (disk / name).touch()
    listed = dict(await backend.list(()))
    assert set(listed) - {b".", b".."} == {name.encode() for name in names}
    name = min(names).encode()
    opened = await backend.open((name,), Access())
    assert 0 != listed[name].file_id == (await backend.stat((name,))).file_id == opened.attr.file_id


async def test_names_keep_their_case_and_are_no_wildcards(backend, disk):
    (disk / "Star").touch()
    assert (await backend.lookup((b"star",))).name == b"Star"
    with fails_with(errno.ENOENT):
        await backend.unlink((b"St*r",))
    with fails_with(errno.ENOENT):
        await backend.rename((b"St?r",), (b"moon",), replace=True)
    with fails_with(errno.EEXIST):
        await backend.create((b"STAR",), WRITE, 0o644, OWNER)
    await backend.rename((b"Star",), (b"STAR",), replace=False)
    await backend.mkdir((b"a:b.",), 0o755, OWNER)
    assert sorted(os.listdir(disk)) == ["STAR", "a\uf022b\uf029"]


@pytest.mark.parametrize("target", ["new", "sub/new"])
@pytest.mark.parametrize("mode", [0o644, 0o444])
async def test_rename_replaces_a_file(backend, disk, target, mode):
    (disk / "sub").mkdir()
    (disk / "old").write_text("moved")
    path = tuple(target.encode().split(b"/"))
    await (await backend.create(path, WRITE, mode, OWNER)).file.close()
    with fails_with(errno.EEXIST):
        await backend.rename((b"old",), path, replace=False)
    await backend.rename((b"old",), path, replace=True)
    assert (disk / target).read_text() == "moved"
    assert {str(each.relative_to(disk)) for each in disk.rglob("*")} == {"sub", target}


async def test_a_folder_replaces_only_an_empty_one(backend, disk):
    for name in ("a/in-a", "full/x", "empty"):
        (disk / name).mkdir(parents=True)
    with fails_with(errno.ENOTEMPTY):
        await backend.rename((b"a",), (b"full",), replace=True)
    with fails_with(errno.ENOTEMPTY):
        await backend.rmdir((b"full",))
    await backend.rename((b"a",), (b"empty",), replace=True)
    assert sorted(os.listdir(disk)) == ["empty", "full"]
    assert os.listdir(disk / "empty") == ["in-a"]


async def test_an_open_file_and_its_lock_follow_their_folder(backend, other, disk):
    await backend.mkdir((b"d",), 0o755, OWNER)
    file = (await backend.create((b"d", b"f"), WRITE, 0o444, OWNER)).file
    await file.set_locks([Range(0, 9, True)])
    await backend.rename((b"d",), (b"e",), replace=False)
    await file.write(0, b"still")
    assert (disk / "e" / "f").read_bytes() == b"still"
    rival = (await other.open((b"e", b"f"), Access())).file
    assert await rival.find_conflict(Range(3, 4, False))


async def test_times_outlast_close(backend, disk):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.write(0, b"x")
    await backend.change((b"f",), Changes(mtime=10**18))
    await file.close()
    assert (disk / "f").stat().st_mtime_ns == 10**18


async def test_a_later_write_moves_a_set_time(backend, disk):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.change(Changes(mtime=10**18))
    await file.write(0, b"x")
    await file.close()
    assert (disk / "f").stat().st_mtime_ns > 15 * 10**17


async def test_links_attributes_and_space(backend, disk):
    (disk / "f").touch()
    await backend.symlink((b"soft",), b"../f", OWNER)
    assert stat.S_ISLNK(dict(await backend.list(()))[b"soft"].mode)
    assert await backend.readlink((b"soft",)) == b"../f"
    assert (await backend.link((b"f",), (b"hard",))).nlink == 2
    await backend.set_xattr((b"f",), b"user.color", b"\0red")
    assert os.getxattr(disk / "f", "user.color") == b"\0red"
    assert await backend.get_xattr((b"hard",), b"user.color") == b"\0red"
    with fails_with(errno.E2BIG):
        await backend.set_xattr((b"f",), b"user.big", bytes(60000))
    await backend.remove_xattr((b"f",), b"user.color")
    assert await backend.list_xattrs((b"f",)) == []
    await backend.change((b"f",), Changes(mode=0o444))
    await backend.unlink((b"f",))
    assert not (await backend.stat((b"hard",))).mode & 0o222
    space, real = await backend.space(()), os.statvfs(disk)
    assert space.blocks * space.block_size == pytest.approx(real.f_blocks * real.f_frsize, rel=0.01)


async def test_locks_split_convert_and_conflict(backend, other, disk):
    (disk / "f").touch()
    ours, theirs = [(await each.open((b"f",), WRITE)).file for each in (backend, other)]
    flock = Range(FLOCK_BYTE, FLOCK_BYTE + 1, True)
    await ours.set_locks([Range(0, 100, False), flock])
    await ours.set_locks([Range(0, 10, True), Range(90, 100, False), flock])
    await theirs.set_locks([Range(10, 90, True), Range(90, 100, False)])
    assert await theirs.find_conflict(flock) == flock
    with fails_with(errno.EAGAIN):
        await theirs.set_locks([Range(9, 90, True)])
    await ours.close()
    await theirs.set_locks([Range(0, 100, True), flock])


async def test_a_cancelled_open_leaks_no_handle(backend, meddler, disk):
    (disk / "f").touch()
    closed, token = trio.Event(), trio.lowlevel.current_trio_token()

    def cancel(frame):
        trio.from_thread.run_sync(scope.cancel, trio_token=token)
        meddler.once("on_reply", Command.CLOSE, note_close)
        return frame

    def note_close(frame):
        if not any(frame[5:9]):
            token.run_sync_soon(closed.set)
        return frame

    with trio.CancelScope() as scope:
        meddler.once("on_reply", Command.NT_CREATE_ANDX, cancel)
        await backend.open((b"f",), Access())
    assert scope.cancelled_caught
    with trio.fail_after(20):
        await closed.wait()


@pytest.mark.parametrize("command", [Command.WRITE_ANDX, Command.FLUSH])
async def test_io_goes_on_after_a_reconnect(backend, meddler, disk, command):
    data = os.urandom(300_000)
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await backend.rename((b"f",), (b"g",), replace=False)
    meddler.lose("on_request", command)
    await file.write(0, data)
    await file.sync()
    assert (disk / "g").read_bytes() == data
    assert backend.status().reconnects == 1


async def test_a_replaced_file_is_stale_after_a_reconnect(backend, meddler, disk):
    (disk / "f").write_text("ours")
    (disk / "g").write_text("theirs")
    file = (await backend.open((b"f",), WRITE)).file
    meddler.lose("on_request", Command.WRITE_ANDX, lambda: (disk / "g").rename(disk / "f"))
    with fails_with(errno.ESTALE):
        await file.write(0, b"x")
    await file.close()
    assert (disk / "f").read_text() == "theirs"


async def test_lost_locks_fail_io(backend, meddler):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.set_locks([Range(0, 1, True)])
    meddler.lose("on_request", Command.WRITE_ANDX)
    for _ in range(2):
        with fails_with(errno.EIO):
            await file.write(0, b"x")


async def test_data_that_the_server_lost_is_an_error(backend, meddler, disk):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.write(0, b"precious")
    meddler.lose("on_request", Command.FLUSH, lambda: os.truncate(disk / "f", 0))
    with pytest.raises(FsError):
        await file.sync()


@pytest.mark.parametrize("lost", range(1, 11))
async def test_a_rename_survives_the_loss_of_any_reply(backend, meddler, disk, lost):
    (disk / "sub").mkdir()
    (disk / "a").write_text("new")
    (disk / "sub" / "b").write_text("old")
    meddler.cut_at_reply(lost)
    await backend.rename((b"a",), (b"sub", b"b"), replace=True)
    assert backend.status().reconnects == 1
    assert (disk / "sub" / "b").read_text() == "new"
    assert (os.listdir(disk), os.listdir(disk / "sub")) == (["sub"], ["b"])


async def test_a_create_whose_reply_is_lost_is_not_reported_as_eexist(backend, meddler, disk):
    meddler.lose("on_request", Command.NT_CREATE_ANDX)
    await backend.mkdir((b"unsent",), 0o755, OWNER)
    meddler.lose("on_reply", Command.NT_CREATE_ANDX)
    with fails_with(errno.EIO):
        await backend.create((b"made",), WRITE, 0o644, OWNER)
    assert sorted(os.listdir(disk)) == ["made", "unsent"]


@pytest.mark.parametrize("lost", [Command.TRANSACTION2, Command.CLOSE])
async def test_an_unlink_outlasts_the_open_of_its_lost_connection(backend, meddler, disk, lost):
    (disk / "f").write_bytes(b"old")
    meddler.strand(lost, seconds=0.5)
    await backend.unlink((b"f",))
    assert not (disk / "f").exists()


async def test_a_file_that_a_lost_connection_has_open_goes_with_it(backend, meddler, disk):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    meddler.strand(Command.WRITE_ANDX, seconds=2)
    await file.write(0, b"data")
    await file.close()
    await backend.unlink((b"f",))
    with fails_with(errno.ENOENT):
        await backend.stat((b"f",))
    wait_until(lambda: not (disk / "f").exists(), "the removal")


async def test_an_open_waits_for_a_rename_onto_its_path(backend, meddler, disk):
    (disk / "old").write_bytes(b"data")
    held = []

    def hold_back(frame):
        """Later requests pass the rename, as they can in a server with several threads."""
        held.append(framed(frame))
        return Raw(b"")

    async def let_go():
        await trio.sleep(0.3)
        meddler.once("on_request", Command.ECHO, lambda echo: Raw(held[0] + framed(echo)))
        await backend.share.tree.ping()

    def framed(frame):
        return len(frame).to_bytes(4) + frame

    meddler.once("on_request", Command.RENAME, hold_back)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: backend.rename((b"old",), (b"new",), replace=False))
        await until(lambda: held)
        nursery.start_soon(let_go)
        assert await get(backend, (b"new",)) == b"data"
