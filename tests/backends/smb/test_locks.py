"""Byte-range locks between two clients of Samba."""

import errno

import pytest
import trio

from smbfuse.vfs.backend import FLOCK_BYTE, Range
from tests.backends.smb.support import WRITE, fails_with, until


@pytest.fixture
async def files(backend, other, disk):
    (disk / "f").write_bytes(bytes(100))
    return [(await each.open((b"f",), WRITE)).file for each in (backend, other)]


async def seen_by(file, end=12):
    """A letter for each byte: locked exclusively, shared, or not."""
    picture = ""
    for byte in range(end):
        if await file.find_conflict(Range(byte, byte + 1, False)):
            picture += "X"
        else:
            picture += "s" if await file.find_conflict(Range(byte, byte + 1, True)) else "."
    return picture


async def test_splitting_merging_and_converting(files):
    ours, theirs = files
    for wanted, picture in [
        ([Range(0, 10, False)], "ssssssssss.."),
        ([Range(0, 3, False), Range(3, 6, True), Range(6, 10, False)], "sssXXXssss.."),
        ([Range(2, 12, True)], "..XXXXXXXXXX"),
        ([Range(2, 4, True), Range(5, 6, False), Range(7, 11, True)], "..XX.s.XXXX."),
        ([Range(2, 4, False), Range(5, 6, True)], "..ss.X......"),
        ([], "............"),
    ]:
        await ours.set_locks(wanted)
        assert await seen_by(theirs) == picture


@pytest.mark.parametrize("length", [1, 8])
async def test_a_refused_upgrade_changes_nothing(files, length):
    ours, theirs = files
    await ours.set_locks([Range(0, length, False)])
    await theirs.set_locks([Range(0, 1, False)])
    with fails_with(errno.EAGAIN):
        await ours.set_locks([Range(0, 10, True)])
    await theirs.set_locks([])
    assert await seen_by(theirs) == ("s" * length).ljust(12, ".")
    await ours.set_locks([Range(0, 10, True)])
    assert await ours.write(0, b"mine") == 4
    with fails_with(errno.EACCES):
        await theirs.read(0, 4)


async def test_waiting_ends_when_the_lock_is_released(files, backend):
    ours, theirs = files
    lock = Range(FLOCK_BYTE, FLOCK_BYTE + 1, True)
    await theirs.set_locks([lock])
    before = backend.status().requests
    async with trio.open_nursery() as nursery:
        nursery.start_soon(ours.await_lock, lock)
        await trio.sleep(0.3)
        assert len(nursery.child_tasks) == 1
        await theirs.set_locks([])
    await ours.set_locks([lock])
    assert backend.status().requests == before + 1
    assert await theirs.find_conflict(lock)


@pytest.mark.parametrize("seal", [False, True])
async def test_a_cancelled_wait_is_cancelled_on_the_server(files, connect, caplog, seal):
    caplog.set_level("DEBUG", "smbfuse.trace")
    theirs, lock = files[1], Range(0, 1, True)
    await theirs.set_locks([lock])
    async with connect(seal=seal) as backend:
        ours = (await backend.open((b"f",), WRITE)).file
        with trio.move_on_after(0.2):
            await ours.await_lock(lock)
        await until(lambda: "LOCK STATUS_CANCELLED" in caplog.text)
        await theirs.set_locks([])
        assert not await theirs.find_conflict(lock)
        assert backend.status().reconnects == 0
