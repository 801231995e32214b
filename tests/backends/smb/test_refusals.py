"""What Windows, Azure Files and filers refuse, imitated in front of Samba."""

import errno
import fcntl
import itertools
import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from smbfuse.smb import fscc
from smbfuse.smb.header import FLAG_REPLAY, HEADER, Command
from tests.backends.smb.meddler import Refuser, holds
from tests.support.mounts import Mount, mount_smb
from tests.support.processes import need, wait_until
from tests.support.samba import Samba

FILE_NOT_AVAILABLE, SERVER_UNAVAILABLE = 0xC0000467, 0xC0000466
EXPIRED, LOGGING_IN = 0xC000035C, 0x80090302
NOT_SUPPORTED, INVALID_PARAMETER = 0xC00000BB, 0xC000000D
_CLASS = slice(2, 4)
DATA = os.urandom(300_000)


@pytest.fixture(scope="module")
def samba():
    with Samba({"guest account": "root"}, {"guest ok": "yes"}) as server:
        yield server


def as_guest(meddler, disk, *options):
    return Mount("smbfuse", f"{meddler.source}/{disk.name}", "guest", *options)


def ordinary_work(folder, disk):
    (folder / "d").mkdir()
    (folder / "d" / "f").write_bytes(DATA + DATA)
    with open(folder / "d" / "f", "wb") as file:
        file.write(DATA)
        os.fsync(file)
    with open(folder / "d" / "f", "ab", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.write(b"end")
        assert os.fstat(file.fileno()).st_size == len(DATA) + 3
    os.link(folder / "d" / "f", folder / "twin")
    os.rename(folder / "d" / "f", folder / "g")
    os.utime(folder / "g", (1e9, 1e9))
    assert (folder / "g").stat().st_nlink == 2
    assert (folder / "g").stat().st_ino == (folder / "twin").stat().st_ino
    (folder / "twin").unlink()
    (folder / "d").rmdir()
    assert os.listdir(folder) == os.listdir(disk) == ["g"]
    assert (folder / "g").read_bytes() == (disk / "g").read_bytes() == DATA + b"end"
    assert (disk / "g").stat().st_mtime == 1e9
    assert os.statvfs(folder).f_blocks


def open_files(samba, disk):
    report = subprocess.check_output([need("smbstatus"), "-s", samba.config, "-L"], text=True)
    return [line for line in report.splitlines() if disk.name in line]


def first_time_each(commands, status):
    """Refuses a request unless the last one like it was refused."""
    pending = set()

    def judge(command, body):
        # By a CREATE's rights and disposition, a query's class, and what is set.
        where = {
            Command.CREATE: slice(24, 40),
            Command.QUERY_INFO: _CLASS,
            Command.SET_INFO: slice(32, None),
        }
        kind = command, body[where.get(command, slice(0))]
        if command not in commands:
            return None
        pending.symmetric_difference_update({kind})
        return status if kind in pending else None

    return judge


@pytest.mark.parametrize(
    ("commands", "status"),
    [
        ((Command.CREATE,), SERVER_UNAVAILABLE),
        ((Command.WRITE, Command.SET_INFO, Command.IOCTL), FILE_NOT_AVAILABLE),
        ((Command.READ, Command.LOCK, Command.FLUSH, Command.QUERY_INFO), FILE_NOT_AVAILABLE),
    ],
)
@pytest.mark.parametrize("as_windows", [True, False])
def test_what_is_refused_for_now_is_sent_again(samba, meddler, disk, commands, status, as_windows):
    if not as_windows:
        # Behind a write that went through, the size before it cannot be asked for again.
        commands = set(commands) - {Command.QUERY_INFO}
    with as_guest(meddler, disk, "nolease", "cache=none") as mount:
        refuser = Refuser(meddler, first_time_each(commands, status), as_windows)
        ordinary_work(mount.path, disk)
        assert refuser.refused and "lost the connection" not in mount.log
        wait_until(lambda: not open_files(samba, disk), "every handle to be closed")


@pytest.mark.parametrize("number", range(4))
def test_a_read_only_file_is_removed_whichever_step_is_refused_for_now(meddler, disk, number):
    (disk / "f").touch()
    with as_guest(meddler, disk) as mount:
        (mount.path / "f").chmod(0o444)
        sets = itertools.count()

        def judge(command, _):
            return command == Command.SET_INFO and next(sets) == number and FILE_NOT_AVAILABLE

        refuser = Refuser(meddler, judge)
        (mount.path / "f").unlink()
        assert refuser.refused
        wait_until(lambda: not os.listdir(disk), "the file to go")


def test_a_server_that_stays_unavailable_is_given_up_on(meddler, disk):
    (disk / "f").write_bytes(b"x")
    with as_guest(meddler, disk, "timeo=3") as mount:
        refuser = Refuser(
            meddler, lambda command, _: command == Command.CREATE and SERVER_UNAVAILABLE
        )
        began = time.monotonic()
        with pytest.raises(OSError) as caught:
            (mount.path / "f").read_bytes()
        assert caught.value.errno == errno.EIO
        assert 3 <= time.monotonic() - began < 30 and len(refuser.refused) < 100
        refuser.judge = lambda *_: None
        assert (mount.path / "f").read_bytes() == b"x"


def test_a_removal_that_was_put_off_spares_a_newcomer(meddler, disk):
    def replace_it_meanwhile(command, body):
        if command != Command.SET_INFO or refuser.refused:
            return None
        (disk / "new").rename(disk / "f")
        return FILE_NOT_AVAILABLE

    for name in ("f", "new"):
        (disk / name).write_text(name)
        (disk / name).chmod(0o666)
    with as_guest(meddler, disk) as mount:
        refuser = Refuser(meddler, replace_it_meanwhile)
        (mount.path / "f").unlink()
    assert (disk / "f").read_text() == "new"


def test_a_resent_request_is_marked_as_a_replay(meddler, disk):
    def note_flags(frame):
        if holds(frame, Command.WRITE):
            flags.append(HEADER.unpack_from(frame)[6] & FLAG_REPLAY)
        return refuse(frame)

    flags = []
    with as_guest(meddler, disk, "multichannel") as mount:
        Refuser(meddler, first_time_each((Command.WRITE,), FILE_NOT_AVAILABLE))
        refuse, meddler.on_request = meddler.on_request, note_flags
        (mount.path / "f").write_bytes(b"x")
    assert flags == [0, FLAG_REPLAY]


class Expiry:
    """A session that has expired, and takes `seconds` over its next login."""

    def __init__(self, meddler, seconds=0.0):
        self.status = EXPIRED
        self.logging_in = threading.Event()
        self._seconds = seconds
        self.refuser = Refuser(meddler, self._judge)
        self._pass_on, meddler.on_reply = meddler.on_reply, self._on_reply

    def _judge(self, command, _):
        if command == Command.SESSION_SETUP:
            self.status = self.status and LOGGING_IN
            self.logging_in.set()
        exempt = (Command.SESSION_SETUP, Command.LOGOFF, Command.CLOSE, Command.LOCK, Command.ECHO)
        return None if command in exempt else self.status

    def _on_reply(self, frame):
        if holds(frame, Command.SESSION_SETUP):
            if HEADER.unpack_from(frame)[3]:
                time.sleep(self._seconds)
            else:
                self.status = None
        return self._pass_on(frame)


def test_requests_outlast_a_new_login(meddler, disk):
    for name in "ab":
        (disk / name).mkdir()
        (disk / name / "f").write_text(name)
    with as_guest(meddler, disk) as mount, ThreadPoolExecutor() as pool:
        expiry = Expiry(meddler, seconds=2)
        first = pool.submit((mount.path / "a" / "f").read_text)
        assert expiry.logging_in.wait(20)
        assert os.statvfs(mount.path).f_blocks
        assert (mount.path / "b" / "f").read_text() == "b" and first.result(30) == "a"
        assert LOGGING_IN in dict(expiry.refuser.refused).values()
        assert "lost the connection" not in mount.log


def test_an_append_keeps_its_locks_when_the_session_expires_behind_its_turn(meddler, disk):
    """A server carries out the LOCK of an expired session, and refuses the query after it."""
    with (
        as_guest(meddler, disk, "nolease") as mount,
        open(mount.path / "f", "ab", buffering=0) as file,
    ):
        fcntl.flock(file, fcntl.LOCK_EX)
        expiry = Expiry(meddler)
        file.write(b"line")
        os.fsync(file)
        assert expiry.refuser.refused[0] == (Command.QUERY_INFO, EXPIRED)
        assert "lost the connection" not in mount.log
    assert (disk / "f").read_bytes() == b"line"


def test_an_expired_session_still_gives_up_a_lease(samba, meddler, disk):
    (disk / "f").write_bytes(b"x")
    with as_guest(meddler, disk) as mount, mount_smb(samba) as other, open(mount.path / "f"):
        expiry, began = Expiry(meddler), time.monotonic()
        (other.path / disk.name / "f").write_bytes(b"y")
        assert time.monotonic() - began < 20
        assert expiry.refuser.refused[0] == (Command.OPLOCK_BREAK, EXPIRED)


def without(classes, status):
    def judge(command, body):
        return status if command == Command.QUERY_INFO and tuple(body[2:4]) in classes else None

    return judge


@pytest.mark.parametrize(
    ("status", "as_windows"), [(NOT_SUPPORTED, False), (INVALID_PARAMETER, True)]
)
def test_a_server_without_the_usual_queries(samba, meddler, disk, status, as_windows):
    refuser = Refuser(meddler, without({(1, fscc.ALL), (2, fscc.FS_FULL_SIZE)}, status), as_windows)
    with as_guest(meddler, disk) as mount:
        ordinary_work(mount.path, disk)
        meddler.cut()
        assert os.statvfs(mount.path).f_blocks * os.statvfs(mount.path).f_frsize == pytest.approx(
            os.statvfs(disk).f_blocks * os.statvfs(disk).f_frsize, rel=0.01
        )
        (mount.path / "after").mkdir()
        assert len(refuser.refused) == 2


def test_a_query_that_is_first_refused_behind_a_create(meddler, disk):
    with as_guest(meddler, disk) as mount:
        judge = without({(1, fscc.ALL)}, NOT_SUPPORTED)
        created = []

        def once_created(command, body):
            created.extend([True] * (command == Command.SET_INFO))
            return created and judge(command, body)

        refuser = Refuser(meddler, once_created)
        with open(mount.path / "f", "xb") as file:
            os.link(mount.path / "f", mount.path / "g")
            assert os.fstat(file.fileno()).st_ino == (mount.path / "g").stat().st_ino
            assert os.fstat(file.fileno()).st_nlink == 2
        assert len(refuser.refused) == 1


def test_a_server_that_tells_no_ids_either(meddler, disk):
    Refuser(meddler, without({(1, fscc.ALL), (1, fscc.INTERNAL)}, NOT_SUPPORTED))
    with as_guest(meddler, disk) as mount:
        for line in (b"one", b"two"):
            with open(mount.path / "f", "ab") as file:
                file.write(line)
        assert (mount.path / "f").stat().st_size == 6
        assert (mount.path / "f").read_bytes() == b"onetwo"


def test_a_server_without_hard_links_or_extended_attributes(meddler, disk):
    """As Azure Files is."""

    def judge(command, body):
        is_info = command in (Command.QUERY_INFO, Command.SET_INFO) and body[2] == 1
        return NOT_SUPPORTED if is_info and body[3] in (fscc.LINK, fscc.FULL_EA) else None

    Refuser(meddler, judge)
    with as_guest(meddler, disk) as mount:
        old, new = mount.path / "old", mount.path / "new"
        old.write_text("old")
        new.write_text("new")
        with pytest.raises(PermissionError):
            os.link(old, mount.path / "twin")
        with pytest.raises(OSError) as caught:
            os.setxattr(old, "user.a", b"b")
        assert caught.value.errno == errno.EOPNOTSUPP
        with open(old) as held:
            new.rename(old)
            assert (held.read(), old.read_text()) == ("old", "new")
        wait_until(lambda: os.listdir(disk) == ["old"], "the replaced file to go")
