"""Where the specifications say that Windows differs from Samba, imitated in front of Samba."""

import errno
import re
import subprocess

import pytest
import trio

from smbfuse.backends.settings import Login
from smbfuse.smb import create, fscc
from smbfuse.smb.header import Command, Request, from_wire
from smbfuse.smb.status import Status
from tests.backends.smb.meddler import Refuser
from tests.backends.smb.support import OWNER, WRITE, connected, fails_with, get, put
from tests.support.processes import need
from tests.support.samba import Samba

SHARE_UNAVAILABLE = 0xC0000480


@pytest.fixture(scope="module")
def samba():
    with Samba({"guest account": "root"}, {"guest ok": "yes"}) as server:
        yield server


@pytest.fixture
def connect(meddler, disk):
    login = Login(guest=True)
    return lambda **changes: connected(meddler, prefix=(disk.name,), login=login, **changes)


def last_name(body):
    return from_wire(create.requested_name(Request(Command.CREATE, body))).rpartition("\\")[2]


def is_set(command, body, info_class):
    return command == Command.SET_INFO and body[3] == info_class


@pytest.mark.parametrize("dialect", [0x0300, 0x0311])
async def test_an_alias_does_not_pass_for_a_name(samba, connect, disk, dialect):
    (disk / "a long name.txt").touch()
    ask = [need("smbclient"), "-s", samba.config, "-N", "-p", str(samba.port)]
    ask += [f"//{samba.host}/share", "-c", f'altname "{disk.name}/a long name.txt"']
    report = await trio.run_process(ask, capture_stdout=True, stderr=subprocess.DEVNULL)
    (alias,) = re.findall(rb"\S+~\S+", report.stdout)
    async with connect(dialects=(dialect,)) as backend:
        assert (await backend.lookup((alias,))).name == b"a long name.txt"


async def test_the_name_of_a_device_is_missing_and_cannot_be_made(meddler, backend):
    def judge(command, body):
        is_device = command == Command.CREATE and last_name(body).upper() in ("NUL", "COM1", "NO")
        return is_device and Status.ACCESS_DENIED

    Refuser(meddler, judge)
    for name, missing, unmade in (
        (b"nul", errno.ENOENT, errno.EINVAL),
        (b"COM1", errno.ENOENT, errno.EINVAL),
        (b"no", errno.EACCES, errno.EACCES),
    ):
        with fails_with(missing):
            await backend.lookup((name,))
        with fails_with(unmade):
            await put(backend, (name,))
        with fails_with(unmade):
            await backend.mkdir((name,), 0o755, OWNER)
        with fails_with(unmade):
            await backend.symlink((name,), b"target", OWNER)


async def test_the_name_of_a_device_is_ordinary_elsewhere(meddler, backend):
    await put(backend, (b"aux",), b"data")
    assert await get(backend, (b"aux",)) == b"data"
    Refuser(meddler, lambda command, _: command == Command.CREATE and Status.ACCESS_DENIED)
    with fails_with(errno.EACCES):
        await backend.lookup((b"aux",))
    with fails_with(errno.EACCES):
        await put(backend, (b"con",))


@pytest.mark.parametrize("kind", ["file", "folder", "link"])
async def test_a_refused_stamp_costs_nothing_else(meddler, backend, kind):
    refuser = Refuser(meddler, lambda *sent: is_set(*sent, fscc.BASIC) and Status.NOT_SUPPORTED)
    if kind == "file":
        file, made, _ = await backend.create((b"new",), WRITE, 0o644, OWNER)
        await file.close()
    elif kind == "folder":
        made = await backend.mkdir((b"new",), 0o755, OWNER)
    else:
        made = await backend.symlink((b"new",), b"target", OWNER)
        assert await backend.readlink((b"new",)) == b"target"
    assert refuser.refused and made.file_id == (await backend.stat((b"new",))).file_id != 0
