"""Where the specifications say that Windows differs from Samba, imitated in front of Samba."""

import re
import subprocess

import pytest
import trio

from smbfuse.backends.settings import Login
from smbfuse.smb import create
from smbfuse.smb.header import Command, Request, from_wire
from tests.backends.smb.support import connected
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
