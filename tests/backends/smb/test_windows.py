"""Where the specifications say that Windows differs from Samba, imitated in front of Samba."""

import errno
import re
import struct
import subprocess

import pytest
import trio

from smbfuse.backends.settings import Login
from smbfuse.smb import create, fscc
from smbfuse.smb.header import Command, SmbRequest, from_wire
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Access, Changes, Expected, Range
from tests.backends.smb.meddler import Cut, Refuser, holds, rewrite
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
    return from_wire(create.requested_name(SmbRequest(Command.CREATE, body))).rpartition("\\")[2]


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


@pytest.mark.parametrize("status", ["INVALID_INFO_CLASS", "OBJECT_NAME_INVALID", "INVALID_HANDLE"])
async def test_a_rename_whose_file_a_rival_takes_finds_it_missing(meddler, backend, disk, status):
    """These are ksmbd's."""

    def judge(command, body):
        if is_set(command, body, fscc.RENAME):
            (disk / "f").unlink()
            return Status[status]
        return None

    (disk / "f").touch()
    Refuser(meddler, judge)
    with fails_with(errno.ENOENT):
        await backend.rename((b"f",), (b"g",), replace=False)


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


class Tunnel:
    """From a rename on, files show another creation time."""

    def __init__(self, meddler, loses_reply=False):
        self._is_renamed, self._loses_reply = False, loses_reply
        meddler.on_reply = self._on_reply

    def _on_reply(self, frame):
        self._is_renamed |= holds(frame, Command.SET_INFO)
        if not self._is_renamed:
            return frame
        if self._loses_reply:
            self._loses_reply = False
            raise Cut
        return rewrite(frame, Command.QUERY_INFO, self._backdate)

    @staticmethod
    def _backdate(status, body):
        return status, body if status else body[:8] + struct.pack("<q", 10**17) + body[16:]


@pytest.mark.parametrize("loses_reply", [False, True])
async def test_an_open_file_outlasts_a_tunnelled_creation_time(meddler, backend, disk, loses_reply):
    file = (await backend.create((b"draft",), WRITE, 0o644, OWNER)).file
    await file.write(0, b"one")
    # Or else Samba would move the time when the connection ends.
    await file.change(Changes(mtime=10**18))
    expected = Expected(await backend.stat((b"draft",)), must_check=False)
    Tunnel(meddler, loses_reply)
    await backend.rename((b"draft",), (b"final",), replace=False, expected=expected)
    meddler.cut()
    await file.write(3, b"two")
    await file.close()
    assert (disk / "final").read_bytes() == b"onetwo"


async def test_a_share_that_is_unavailable_for_now_is_asked_again(meddler, backend, disk):
    (disk / "f").write_bytes(b"data")
    refuser = Refuser(meddler, lambda *_: not refuser.refused and SHARE_UNAVAILABLE)
    assert await get(backend, (b"f",)) == b"data"


async def test_a_share_that_hides_what_it_denies(meddler, connect, disk):
    """With access-based enumeration, a right that the share withholds makes a file "missing"."""

    def read_only(status, body):
        return status, body[:4] + struct.pack("<III", 0x800, 0, 0x1200A9)

    def judge(command, body):
        is_change = command == Command.CREATE and (
            int.from_bytes(body[24:28], "little") & create.MODIFYING
        )
        return is_change and Status.OBJECT_NAME_NOT_FOUND

    (disk / "f").write_bytes(b"data")
    meddler.once(
        "on_reply",
        Command.TREE_CONNECT,
        lambda frame: rewrite(frame, Command.TREE_CONNECT, read_only),
    )
    async with connect() as backend:
        Refuser(meddler, judge)
        with fails_with(errno.EACCES):
            await backend.unlink((b"f",))
        with fails_with(errno.EACCES):
            await backend.open((b"f",), WRITE)
        with fails_with(errno.ENOENT):
            await get(backend, (b"missing",))
        assert await get(backend, (b"f",)) == b"data"


async def test_an_oplock_in_place_of_a_lease_is_given_up(samba, meddler, backend, disk):
    """Unanswered, its break holds up the other client until the server's patience ends."""

    def as_batch(status, body):
        return status, body[:3] + b"\x09" + body[4:]

    def note(frame):
        acknowledged.append(holds(frame, Command.OPLOCK_BREAK))
        return frame

    acknowledged = []
    (disk / "f").write_bytes(b"data")
    meddler.once(
        "on_request", Command.CREATE, lambda frame: rewrite(frame, Command.CREATE, as_batch)
    )
    file = (await backend.open((b"f",), Access(lease_key=1))).file
    meddler.on_request = note
    async with connected(samba, prefix=(disk.name,)) as other:
        assert await get(other, (b"f",)) == b"data"
    assert any(acknowledged) and not file.leased
    assert await file.read(0, 9) == b"data"
    await file.close()


@pytest.mark.parametrize("reason", ["no right", "our lock"])
async def test_a_denied_rename_of_a_folder_is_not_always_waited_out(meddler, backend, disk, reason):
    def judge(command, body):
        if reason == "no right" and command == Command.CREATE:
            rights = create.requested_access(SmbRequest(command, body))
            return rights & create.DELETE and Status.ACCESS_DENIED
        return is_set(command, body, fscc.RENAME) and Status.ACCESS_DENIED

    expected = Expected(await backend.mkdir((b"d",), 0o755, OWNER), must_check=False)
    if reason == "our lock":
        file = (await backend.create((b"d", b"f"), WRITE, 0o644, OWNER)).file
        await file.set_locks([Range(0, 1, True)])
    Refuser(meddler, judge)
    # The long wait takes more than six seconds.
    with trio.fail_after(6), fails_with(errno.EACCES):
        await backend.rename((b"d",), (b"e",), replace=False, expected=expected)
