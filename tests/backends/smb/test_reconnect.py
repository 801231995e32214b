"""Connections that break at the worst moment."""

import errno
import itertools
import os
import threading
import time

import pytest
import trio

from smbfuse.backends.recovery.link import LinkSettings
from smbfuse.backends.settings import Login
from smbfuse.smb import create
from smbfuse.smb.header import Command, SmbRequest
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Access, Range
from tests.backends.smb.meddler import Cut, Refuser, rewrite
from tests.backends.smb.support import (
    OWNER,
    READ,
    WRITE,
    Recorder,
    connected,
    fails_with,
    put,
    until,
)
from tests.support.samba import Samba

LEASED = Access(write=True, lease_key=1)
LOCK = Range(10, 20, True)
either_way = pytest.mark.parametrize("lost", ["on_request", "on_reply"])


@pytest.fixture
async def backend(meddler, disk):
    async with connected(meddler, prefix=(disk.name,)) as backend:
        yield backend


@pytest.mark.parametrize("dialect", [0x0210, 0x0311])
async def test_a_durable_handle_keeps_its_locks(meddler, disk, other, dialect):
    notices = Recorder()
    async with connected(meddler, notices, prefix=(disk.name,), dialects=(dialect,)) as backend:
        file = (await backend.create((b"f",), LEASED, 0o644, OWNER)).file
        await file.set_locks([LOCK])
        meddler.lose("on_request", Command.WRITE)
        await file.write(0, b"sent again")
        assert (notices.reconnects, file.leased) == (1, False)
        assert await (await other.open((b"f",), READ)).file.find_conflict(LOCK)
    assert (disk / "f").read_bytes() == b"sent again"


async def test_a_lost_lock_fails_io_until_close(backend, meddler):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.set_locks([LOCK])
    meddler.cut()
    for call in (lambda: file.write(0, b"x"), lambda: file.read(0, 1), file.sync):
        with fails_with(errno.EIO):
            await call()
    await file.close()
    assert await (await backend.open((b"f",), WRITE)).file.write(0, b"x") == 1


@either_way
async def test_a_first_lock_in_flight_is_taken_once(backend, meddler, other, lost):
    file = (await backend.create((b"f",), LEASED, 0o644, OWNER)).file
    meddler.lose(lost, Command.LOCK)
    await file.set_locks([LOCK])
    rival = (await other.open((b"f",), READ)).file
    assert await rival.find_conflict(LOCK)
    await file.set_locks([])
    assert not await rival.find_conflict(LOCK)


async def test_reopening_follows_a_rename_of_a_read_only_file(backend, meddler, disk):
    (disk / "d").mkdir()
    file = (await backend.create((b"d", b"f"), WRITE, 0o444, OWNER)).file
    meddler.lose("on_reply", Command.SET_INFO)
    await backend.rename((b"d", b"f"), (b"g",), replace=False)
    await file.write(0, b"x")
    assert (disk / "g").read_bytes() == b"x"
    assert not (await file.stat()).mode & 0o222


async def test_a_successor_with_the_same_id_is_never_made_writable(meddler, disk):
    def judge(command, body):
        sent.append(command)
        is_open = command == Command.CREATE
        writes = is_open and create.requested_access(SmbRequest(command, body)) & create.WRITE_DATA
        # A server denies this until the attribute has been cleared.
        return writes and Command.SET_INFO not in sent and Status.ACCESS_DENIED

    sent = []
    async with connected(meddler, prefix=(disk.name,), login=Login(guest=True)) as backend:
        file = (await backend.create((b"f",), WRITE, 0o444, OWNER)).file
        # To the server's clients, this is a new read-only file that was given the old one's id.
        born = file.identity.seen.born
        file.identity.note_new_birth(born, born - 10**10)
        Refuser(meddler, judge)
        meddler.cut()
        with fails_with(errno.ESTALE):
            await file.write(0, b"x")
    assert Command.SET_INFO not in sent


async def test_a_rename_waits_for_a_reopening(backend, meddler, disk):
    file = (await backend.create((b"f",), LEASED, 0o644, OWNER)).file
    reclaiming = threading.Event()

    def delay(frame):
        reclaiming.set()
        time.sleep(0.2)
        return frame

    # Under another GUID the server finds no handle, and the file is opened by its path.
    file._guid = bytes(16)
    meddler.once("on_request", Command.CREATE, delay)
    meddler.cut()
    await until(reclaiming.is_set)
    await backend.rename((b"f",), (b"g",), replace=False)
    await file.write(0, b"x")
    assert (disk / "g").read_bytes() == b"x"


async def test_a_file_written_just_before_the_loss_is_the_same_once_read(backend, meddler, disk):
    (disk / "f").write_bytes(b"x")
    soon = time.time() + 5
    os.utime(disk / "f", (soon - 60, soon))
    file = (await backend.open((b"f",), READ)).file

    def as_if_read():
        time.sleep(0.05)
        os.utime(disk / "f", (soon, soon))

    meddler.lose("on_reply", Command.READ, as_if_read)
    assert await file.read(0, 1) == b"x"


@pytest.mark.parametrize("replaced", [False, True])
async def test_another_file_is_stale(backend, meddler, disk, replaced):
    (disk / "f").write_bytes(b"old")
    # Two files made within one tick of the kernel's clock can look alike in every way.
    await trio.sleep(0.02)
    file = (await backend.open((b"f",), WRITE)).file

    def meanwhile():
        (disk / "f").unlink()
        if replaced:
            (disk / "f").write_bytes(b"new")

    meddler.lose("on_request", Command.WRITE, meanwhile)
    with fails_with(errno.ESTALE):
        await file.write(0, b"xxx")
    assert [path.read_bytes() for path in disk.iterdir()] == [b"new"] * replaced


async def test_data_that_a_crashed_server_lost_fails_fsync(backend, meddler, disk):
    file = (await backend.create((b"f",), WRITE, 0o644, OWNER)).file
    await file.write(0, b"only in its memory")
    meddler.lose("on_request", Command.FLUSH, lambda: os.truncate(disk / "f", 0))
    with fails_with(errno.EIO):
        await file.sync()


@either_way
async def test_changes_to_names_happen_once(backend, meddler, disk, lost):
    for call, after in [
        (lambda: put(backend, (b"a",)), "a"),
        (lambda: backend.mkdir((b"d",), 0o755, OWNER), "ad"),
        (lambda: backend.symlink((b"s",), b"a", OWNER), "ads"),
        (lambda: backend.link((b"a",), (b"h",)), "adhs"),
        (lambda: backend.rename((b"h",), (b"b",), replace=False), "abds"),
        (lambda: backend.unlink((b"a",)), "bds"),
        (lambda: backend.rmdir((b"d",)), "bs"),
    ]:
        before = backend.status().reconnects
        meddler.lose(lost, Command.SET_INFO)
        await call()
        assert "".join(sorted(os.listdir(disk))) == after
        assert backend.status().reconnects == before + 1
    assert await backend.readlink((b"s",)) == b"a"


async def test_a_durable_create_whose_reply_was_lost_leaves_nothing(backend, meddler, disk):
    meddler.lose("on_reply", Command.CREATE)
    await (await backend.create((b"f",), LEASED, 0o644, OWNER)).file.close()
    await backend.unlink((b"f",))
    assert os.listdir(disk) == []


@pytest.mark.parametrize(("content", "code"), [(b"theirs", errno.EEXIST), (b"", errno.EIO)])
async def test_a_rival_s_file_is_never_taken_for_ours(backend, meddler, disk, content, code):
    meddler.lose("on_request", Command.CREATE, lambda: (disk / "f").write_bytes(content))
    with fails_with(code):
        await backend.create((b"f",), WRITE, 0o644, OWNER)


@pytest.mark.parametrize("renames", [False, True])
async def test_a_successor_is_left_alone(backend, meddler, disk, renames):
    await put(backend, (b"f",), b"first")

    def meanwhile():
        time.sleep(0.05)
        (disk / "f").write_bytes(b"second")

    meddler.lose("on_reply", Command.SET_INFO, meanwhile)
    await (backend.rename((b"f",), (b"g",), replace=True) if renames else backend.unlink((b"f",)))
    assert (disk / "f").read_bytes() == b"second"
    assert not renames or (disk / "g").read_bytes() == b"first"


async def test_a_file_closed_during_an_outage_is_closed_on_the_server(backend, meddler, disk):
    (disk / "d").mkdir()
    file = (await backend.create((b"d", b"f"), LEASED, 0o644, OWNER)).file
    meddler.lose("on_request", Command.CLOSE)
    await file.close()
    closes = []
    meddler.once("on_reply", Command.CLOSE, lambda frame: closes.append(frame[8:12]) or frame)
    await until(lambda: closes)
    assert closes == [bytes(4)]


@pytest.mark.parametrize("status", [Status.USER_SESSION_DELETED, Status.NETWORK_NAME_DELETED])
async def test_a_closed_session_or_share_is_entered_again(meddler, disk, status):
    (disk / "f").write_bytes(b"x")
    async with connected(meddler, prefix=(disk.name,), login=Login(guest=True)) as backend:
        file = (await backend.open((b"f",), READ)).file
        refuse = lambda frame: rewrite(frame, Command.READ, lambda _, body: (status, body))  # noqa: E731
        meddler.once("on_reply", Command.READ, refuse)
        assert await file.read(0, 1) == b"x"
        assert backend.status().reconnects == 1


async def test_a_restart_a_timeout_and_a_changed_password():
    with Samba() as samba:
        async with connected(samba, link=LinkSettings(timeout=3)) as backend:
            file = (await backend.create((b"f",), LEASED, 0o644, OWNER)).file
            idle = (await backend.open((b"f",), LEASED)).file
            samba.kill()
            with fails_with(errno.EIO):
                await file.write(0, b"x")
            with trio.fail_after(2):
                await idle.close()
            samba.start()
            await until(lambda: backend.status().connected)
            await file.write(0, b"back")
            assert (samba.root / "f").read_bytes() == b"back"

            samba.set_password("another")
            samba.kill()
            samba.start()
            await until(lambda: "not trying again" in (backend.status().last_error or ""))
            with fails_with(errno.EACCES):
                await backend.stat(())


async def test_busy_writers_lose_nothing_to_cuts(backend, meddler, disk):
    requests = itertools.count(1)

    def sometimes(frame):
        is_login = frame[12] <= Command.TREE_CONNECT
        if not is_login and next(requests) % 500 == 0:
            raise Cut
        return frame

    async def work(worker):
        for turn in range(8):
            old, new = b"%d-%d" % (worker, turn), b"done-%d-%d" % (worker, turn)
            await backend.mkdir((old,), 0o755, OWNER)
            access = Access(write=True, lease_key=1 + worker * 8 + turn)
            file = (await backend.create((old, b"tmp"), access, 0o644, OWNER)).file
            await file.write(0, old)
            await backend.rename((old, b"tmp"), (old, b"f"), replace=False)
            await backend.rename((old,), (new,), replace=False)
            await file.write(len(old), new)
            await file.close()
            assert (disk / new.decode() / "f").read_bytes() == old + new
            await backend.unlink((new, b"f"))
            await backend.rmdir((new,))

    meddler.on_request = meddler.on_reply = sometimes
    async with trio.open_nursery() as nursery:
        for worker in range(6):
            nursery.start_soon(work, worker)
    assert os.listdir(disk) == []
    assert backend.status().reconnects


async def test_a_lost_change_of_case_beyond_ascii_is_sent_again(backend, meddler, disk):
    (disk / "é").touch()
    meddler.lose("on_request", Command.SET_INFO)
    await backend.rename(("é".encode(),), ("É".encode(),), replace=False)
    assert os.listdir(disk) == ["É"]


async def test_locks_let_go_for_a_rename_are_not_retaken_after_an_outage(backend, meddler, disk):
    await backend.mkdir((b"d",), 0o755, OWNER)
    file = (await backend.create((b"d", b"f"), WRITE, 0o644, OWNER)).file
    await file.set_locks([LOCK])

    def lose_the_second_rename(frame):
        # The first is refused because of the open file, which is then parked.
        meddler.lose("on_request", Command.SET_INFO)
        return frame

    meddler.once("on_request", Command.SET_INFO, lose_the_second_rename)
    await backend.rename((b"d",), (b"e",), replace=False)
    assert backend.status().reconnects == 1
    with fails_with(errno.EIO):
        await file.write(0, b"unguarded")
    assert (disk / "e" / "f").read_bytes() == b""
