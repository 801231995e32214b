"""Each call of the back end against Samba, checked on the server's disk."""

import errno
import os
import stat

import pytest
import smbclient
import trio

from smbfuse.smb.connection import Connection
from smbfuse.smb.header import Command
from smbfuse.vfs.backend import Access, Changes, Expected, Range
from tests.backends.smb.support import (
    OWNER,
    READ,
    WRITE,
    Recorder,
    fails_with,
    get,
    names,
    put,
    until,
)

LEASED = Access(write=True, lease_key=7)
LONG_AGO = 1_000_000_000_123_456_700


async def test_common_calls_take_one_round_trip(backend, disk):
    (disk / "f").write_bytes(b"content")
    known = {}

    def sure(name):
        return Expected(known[name], must_check=False)

    calls = [
        lambda: backend.list(()),
        lambda: backend.lookup((b"F",)),
        lambda: backend.stat((b"f",)),
        lambda: backend.change((b"f",), Changes(mtime=LONG_AGO, mode=0o644), sure(2)),
        lambda: backend.mkdir((b"d",), 0o755, OWNER),
        lambda: backend.rename((b"f",), (b"d", b"g"), replace=False, expected=sure(3)),
        lambda: backend.unlink((b"d", b"g"), sure(3)),
        lambda: backend.rmdir((b"d",), sure(4)),
        lambda: backend.create((b"n",), LEASED, 0o644, OWNER),
        lambda: backend.open((b"n",), Access(head=4096, lease_key=7)),
    ]
    for number, call in enumerate(calls):
        before = backend.status().requests
        known[number] = await call()
        assert backend.status().requests == before + 1, number


@pytest.mark.parametrize("dialect", [0x0202, 0x0302, 0x0311])
async def test_all_calls_agree_on_a_file(connect, disk, dialect):
    (disk / "ReadMe").write_bytes(b"hello")
    os.link(disk / "ReadMe", disk / "twin")
    async with connect(dialects=(dialect,)) as backend:
        _, opened, head = await backend.open((b"ReadMe",), Access(head=100))
        name, looked_up = await backend.lookup((b"README",))
        listed = dict(await backend.list(()))[b"ReadMe"]
        assert (name, bytes(head)) == (b"ReadMe", b"hello")
        opened = opened._replace(atime=listed.atime, born=listed.born)
        assert looked_up == opened == await backend.stat((b"ReadMe",))
        assert listed == opened._replace(nlink=0)
        assert (opened.nlink, opened.size, opened.mode) == (2, 5, stat.S_IFREG | 0o777)
        assert opened.file_id == (await backend.stat((b"twin",))).file_id != 0
        with fails_with(errno.ENOENT):
            await backend.lookup((b"missing",))


async def test_large_and_sparse_io(backend, disk):
    data = os.urandom(3_500_001)
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    assert await file.write(5 << 30, data) == len(data)
    await file.sync()
    assert await file.read(5 << 30, 9 << 20) == data
    assert await file.read(6 << 30, 10) == b""
    assert (await file.close()).size == (5 << 30) + len(data) == (disk / "f").stat().st_size


async def test_a_head_larger_than_one_read_is_whole(connect, disk):
    (disk / "f").write_bytes(data := os.urandom(200_000))
    async with connect(dialects=(0x0202,)) as backend:
        assert (await backend.open((b"f",), Access(head=1 << 20))).head == data


async def test_truncating_open(backend, disk):
    (disk / ".hidden").write_bytes(b"old")
    opened = await backend.open((b".hidden",), Access(write=True, truncate=True))
    assert opened.attr.size == (disk / ".hidden").stat().st_size == 0


async def test_a_folder_of_many_pages(backend, disk):
    expected = sorted(b"%0100d" % number for number in range(6000))
    for name in expected:
        (disk / name.decode()).touch()
    assert await names(backend) == expected


async def test_names_are_never_wildcards_or_streams(backend, disk):
    (disk / "star").touch()
    for name in (b"st*r", b"s???", b"star:x", b"<", b"star.", b"star ", b"..\\star"):
        with fails_with(errno.ENOENT):
            await backend.lookup((name,))
        with fails_with(errno.ENOENT):
            await backend.unlink((name,))
        await put(backend, (name,), name)
        assert (await backend.lookup((name,))).name == name
        assert await names(backend) == sorted([name, b"star"])
        await backend.unlink((name,))
    assert os.listdir(disk) == ["star"]


async def test_case(backend, disk):
    await put(backend, (b"a",))
    await backend.rename((b"a",), (b"A",), replace=False)
    assert os.listdir(disk) == ["A"]
    assert (await backend.lookup((b"a",))).name == b"A"
    with fails_with(errno.EEXIST):
        await put(backend, (b"a",))


async def test_refusals(backend, disk):
    (disk / "full" / "inner").mkdir(parents=True)
    (disk / "d").mkdir()
    (disk / "f").touch()
    (disk / "g").touch()
    for code, call in [
        (errno.ENOTEMPTY, lambda: backend.rmdir((b"full",))),
        (errno.ENOTDIR, lambda: backend.rmdir((b"f",))),
        (errno.EISDIR, lambda: backend.unlink((b"d",))),
        (errno.EISDIR, lambda: backend.open((b"d",), READ)),
        (errno.EEXIST, lambda: backend.mkdir((b"d",), 0o755, OWNER)),
        (errno.EEXIST, lambda: backend.rename((b"f",), (b"g",), replace=False)),
        (errno.EEXIST, lambda: backend.link((b"f",), (b"g",))),
        (errno.EEXIST, lambda: backend.symlink((b"f",), b"x", OWNER)),
        (errno.ENOTEMPTY, lambda: backend.rename((b"d",), (b"full",), replace=True)),
        (errno.ENAMETOOLONG, lambda: put(backend, (b"x" * 256,))),
        (errno.ENAMETOOLONG, lambda: put(backend, ("é".encode() * 200,))),
        (errno.EINVAL, lambda: backend.readlink((b"f",))),
    ]:
        with fails_with(code):
            await call()
    assert sorted(os.listdir(disk)) == ["d", "f", "full", "g"]


async def test_symlinks_and_hard_links(backend, connect, disk):
    made = await backend.symlink((b"l",), b"../some/where", OWNER)
    await put(backend, (b"plain",), b"x" * 1067)
    listed = dict(await backend.list(()))
    for attr in (made, listed[b"l"], await backend.stat((b"l",))):
        assert (stat.S_ISLNK(attr.mode), attr.size) == (True, 13)
    assert stat.S_ISREG(listed[b"plain"].mode)
    assert await backend.readlink((b"l",)) == b"../some/where"
    assert (await backend.link((b"plain",), (b"second",))).nlink == 2
    assert (disk / "plain").samefile(disk / "second")
    async with connect(mfsymlinks=False) as plain:
        assert (await plain.stat((b"l",))).size == 1067


async def test_a_links_read_ends_its_compound_as_windows_demands(backend, monkeypatch):
    await backend.symlink((b"l",), b"target", OWNER)
    compounds, send = [], Connection.start

    def spy(self, exchange, urgent=False):
        compounds.append([request.command for request in exchange.requests])
        return send(self, exchange, urgent)

    monkeypatch.setattr(Connection, "start", spy)
    assert await backend.readlink((b"l",)) == b"target"
    assert [each for each in compounds if Command.READ in each] == [[Command.CREATE, Command.READ]]


async def test_xattrs(backend, disk):
    await put(backend, path := (b"f",))
    assert await backend.list_xattrs(path) == []
    await backend.set_xattr(path, b"user.colour", b"red\0")
    await backend.set_xattr(path, b"user.b", b"2")
    assert os.getxattr(disk / "f", "user.colour") == b"red\0"
    assert await backend.get_xattr(path, b"user.colour") == b"red\0"
    await backend.remove_xattr(path, b"user.colour")
    assert await backend.list_xattrs(path) == [b"user.b"]
    with fails_with(errno.ENODATA):
        await backend.remove_xattr(path, b"user.colour")


async def test_read_only_files_can_be_removed_and_replaced(backend, disk):
    for name in (b"a", b"b", b"c", b"d"):
        await put(backend, (name,), name, mode=0o444)
    await backend.link((b"a",), (b"a2",))
    await backend.link((b"d",), (b"d2",))
    await backend.unlink((b"a",))
    await backend.rename((b"b",), (b"c",), replace=True)
    await backend.rename((b"c",), (b"d",), replace=True)
    assert {path.name: path.read_text() for path in disk.iterdir()} == {
        "a2": "a",
        "d": "b",
        "d2": "d",
    }
    for name in (b"a2", b"d", b"d2"):
        assert (await backend.stat((name,))).mode & 0o222 == 0
    assert (await backend.change((b"d",), Changes(mode=0o644))).mode & 0o200


@pytest.mark.parametrize("by_path", [False, True])
async def test_a_time_that_was_set_outlasts_close(backend, disk, by_path):
    file = (await backend.create((b"f",), LEASED, 0o644, OWNER)).file
    await file.write(0, b"x")
    changes = Changes(mtime=LONG_AGO)
    await (backend.change((b"f",), changes) if by_path else file.change(changes))
    assert (await file.close()).mtime == (disk / "f").stat().st_mtime_ns == LONG_AGO


async def test_a_later_write_moves_the_time(backend, disk):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.change(Changes(mtime=LONG_AGO))
    await file.write(0, b"x")
    await file.close()
    assert (disk / "f").stat().st_mtime_ns > LONG_AGO


async def test_copy_on_the_server(backend, disk):
    (disk / "a").write_bytes(data := os.urandom(2_500_000))
    source = (await backend.open((b"a",), READ)).file
    target = (await backend.create((b"b",), Access(read=False, write=True), 0o644, OWNER)).file
    assert await target.copy_from(source, 10, 0, 1 << 40) == len(data) - 10
    assert await target.copy_from(source, len(data), 0, 100) == 0
    assert (disk / "b").read_bytes() == data[10:]


async def test_fsync_on_a_reader_flushes_too(backend, disk, caplog):
    caplog.set_level("DEBUG", "smbfuse.trace")
    (disk / "f").touch()
    await (await backend.open((b"f",), READ)).file.sync()
    assert "FLUSH STATUS_SUCCESS" in caplog.text


async def test_space(backend, disk):
    space, truth = await backend.space(()), os.statvfs(disk)
    assert space.blocks * space.block_size == pytest.approx(truth.f_blocks * truth.f_frsize, 0.01)


async def test_renaming_an_open_file_keeps_its_lease(connect, disk):
    notices = Recorder()
    async with connect(notices) as backend:
        file = (await backend.create((b"a",), LEASED, 0o644, OWNER)).file
        await backend.rename((b"a",), (b"b",), replace=False)
        await backend.change((b"b",), Changes(size=1))
        await file.write(0, b"new")
        assert (file.leased, notices.broken) == (True, [])
    assert (disk / "b").read_bytes() == b"new"


async def test_renaming_a_folder_with_open_locked_files(backend, other, disk):
    (disk / "d" / "sub").mkdir(parents=True)
    (disk / "e").mkdir()
    file = (await backend.create((b"d", b"sub", b"f"), LEASED, 0o444, OWNER)).file
    await file.set_locks([Range(100, 110, True)])

    async def keep_writing():
        for offset in range(50):
            await file.write(offset, b"x")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_writing)
        await backend.rename((b"d",), (b"e",), replace=True)
    await file.write(50, b"y")
    assert os.listdir(disk) == ["e"]
    assert (disk / "e" / "sub" / "f").read_bytes() == b"x" * 50 + b"y"
    rival = (await other.open((b"e", b"sub", b"f"), READ)).file
    assert await rival.find_conflict(Range(100, 101, False))


async def test_a_break_lets_us_write_before_the_other_client_reads(connect, other):
    notices = Recorder()
    async with connect(notices) as backend:
        file = (await backend.create((b"f",), LEASED, 0o644, OWNER)).file
        assert file.leased

        async def flush():
            assert not file.leased
            await file.write(0, b"held back")

        notices.on_break = flush
        with trio.fail_after(20):
            assert await get(other, (b"f",)) == b"held back"
        assert notices.broken[0] == 7


async def test_a_guess_does_not_wait_for_another_client(connect, other):
    notices = Recorder()
    notices.on_break = trio.sleep_forever
    async with connect(notices) as backend:
        await backend.create((b"f",), LEASED, 0o644, OWNER)
        with trio.fail_after(20), fails_with(errno.EBUSY):
            await other.open((b"f",), Access(head=10, lease_key=1, speculative=True))


async def test_a_cancelled_open_leaves_no_handle(backend, disk):
    (disk / "d").mkdir()
    (disk / "d" / "f").touch()
    before = backend.status().requests
    with trio.CancelScope() as scope:
        scope.cancel()
        await backend.open((b"d", b"f"), READ)
    await until(lambda: backend.status().requests == before + 2)
    # Samba refuses this while a file beneath is open.
    await backend.rename((b"d",), (b"e",), replace=False)


async def test_a_deny_mode_is_busy(backend, samba, disk):
    (disk / "f").touch()
    login = {"username": samba.user, "password": samba.password, "port": samba.port}
    try:
        with smbclient.open_file(rf"\\{samba.host}\share\{disk.name}\f", "rb", **login):
            with fails_with(errno.EBUSY):
                await backend.open((b"f",), READ)
            with fails_with(errno.EBUSY):
                await backend.unlink((b"f",))
    finally:
        smbclient.reset_connection_cache()
