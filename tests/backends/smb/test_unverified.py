"""Replies whose signature is wrong: nothing in them is believed."""

import errno
import struct

import pytest

from smbfuse.smb.header import Command
from smbfuse.smb.status import Status
from tests.backends.smb.meddler import Cut, holds, rewrite
from tests.backends.smb.support import READ, WRITE, connected, fails_with

ERROR_BODY = struct.pack("<H7x", 9)


@pytest.fixture
async def backend(meddler, disk):
    (disk / "f").write_bytes(b"content")
    async with connected(meddler, prefix=(disk.name,)) as backend:
        yield backend


def forge(command, status):
    def edit(*_):
        return status, ERROR_BODY

    return lambda frame: rewrite(frame, command, edit) if holds(frame, command) else frame


async def test_a_forged_end_of_file_shortens_no_read(backend, meddler):
    file = (await backend.open((b"f",), READ)).file
    meddler.once("on_reply", Command.READ, forge(Command.READ, Status.END_OF_FILE))
    assert await file.read(0, 9) == b"content"
    meddler.on_reply = forge(Command.READ, Status.END_OF_FILE)
    with fails_with(errno.EIO):
        await file.read(0, 9)
    assert await file.read(7, 9) == b""
    assert backend.status().reconnects == 0


async def test_a_forged_answer_to_a_change_drops_the_link(backend, meddler, disk):
    meddler.once("on_reply", Command.SET_INFO, forge(Command.SET_INFO, Status.ACCESS_DENIED))
    await backend.unlink((b"f",))
    assert (backend.status().reconnects, (disk / "f").exists()) == (1, False)


async def test_tampered_data_drops_the_link_but_only_twice(backend, meddler):
    file = (await backend.open((b"f",), READ)).file
    meddler.on_reply = lambda frame: frame.replace(b"content", b"altered")
    with fails_with(errno.EIO):
        await file.read(0, 9)
    assert (await backend.stat((b"f",))).size == 7
    assert backend.status().reconnects == 2


async def test_a_request_that_makes_the_server_hang_up_does_not_loop(backend, meddler):
    def hang_up(frame):
        if holds(frame, Command.FLUSH):
            raise Cut
        return frame

    file = (await backend.open((b"f",), WRITE)).file
    meddler.on_request = hang_up
    with fails_with(errno.EIO):
        await file.sync()
    assert (await backend.stat((b"f",))).size == 7
    assert backend.status().reconnects == 2
