"""Replies that no Samba sends: forged on a guest's session, which is not signed."""

import errno
import stat
import struct

import pytest

from smbfuse.backends.recovery.link import LinkSettings
from smbfuse.backends.settings import Login
from smbfuse.smb.header import FLAG_RELATED, Command, to_wire
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Changes, FsError, Range
from tests.backends.smb.meddler import Raw, holds, parts, rewrite
from tests.backends.smb.support import OWNER, READ, WRITE, connected, fails_with, get, names, until

ERROR_BODY = b"\x09" + bytes(8)


@pytest.fixture
async def backend(meddler, disk):
    (disk / "f").write_bytes(b"content")
    (disk / "f").chmod(0o666)
    options = {"login": Login(guest=True), "link": LinkSettings(timeout=20)}
    async with connected(meddler, prefix=(disk.name,), **options) as backend:
        yield backend


def forge(meddler, command, edit):
    meddler.on_reply = lambda frame: rewrite(frame, command, edit)


def output(data):
    return 0, struct.pack("<HHI", 9, 72, len(data)) + data


def entry(name, step=0):
    return struct.pack("<I56xI16x", step, len(to_wire(name))) + to_wire(name)


def patched(frame, offset, data):
    frame[offset : offset + len(data)] = data
    return frame


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda frame: Raw(b"\0\xff\xff\xff"), "over the limit"),
        (lambda frame: frame[:40], "truncated"),
        (lambda frame: b"", "truncated"),
        (lambda frame: patched(frame, 0, b"HTTP"), "not an SMB2 reply"),
        (lambda frame: patched(frame, 0, b"\xfd"), "not an SMB2 reply"),
        (lambda frame: patched(frame, 20, b"\x08\0\0\0"), "bad offset"),
        (lambda frame: patched(frame, 20, b"\xf8\xff\xff\xff"), "truncated"),
        (lambda frame: patched(frame, 28, b"\1"), "reply to no request"),
        (lambda frame: patched(frame, 12, b"\x63"), "wrong kind"),
    ],
)
async def test_a_bad_frame_costs_one_reconnect(backend, meddler, spoil, complaint):
    meddler.once("on_reply", Command.CREATE, spoil)
    assert (await backend.stat((b"f",))).size == 7
    assert backend.status().reconnects == 1
    assert complaint in backend.status().last_error


@pytest.mark.parametrize(
    "body",
    [b"", struct.pack("<HBxI8x", 17, 80, 5), struct.pack("<HBxI8x", 17, 80, 99) + bytes(99),
     struct.pack("<HBxI8x", 17, 0, 5)],
)  # fmt: skip
async def test_a_read_reply_that_does_not_fit(backend, meddler, body):
    forge(meddler, Command.READ, lambda *_: (0, body))
    with fails_with(errno.EIO):
        await get(backend, (b"f",))


async def test_short_reads_and_writes_are_completed(backend, meddler, disk):
    def two_bytes_at_most(frame):
        if holds(frame, Command.READ) or holds(frame, Command.WRITE):
            length = min(2, frame[68])
            frame[68] = length
            return frame[: 112 + length] if holds(frame, Command.WRITE) else frame
        return frame

    meddler.on_request = two_bytes_at_most
    await (await backend.open((b"f",), WRITE)).file.write(0, b"CONTENT")
    assert await get(backend, (b"f",)) == (disk / "f").read_bytes() == b"CONTENT"


@pytest.mark.parametrize(("count", "code"), [(0, errno.ENOSPC), (9, errno.EIO)])
async def test_an_impossible_write_count(backend, meddler, count, code):
    forge(meddler, Command.WRITE, lambda *_: (0, struct.pack("<H2xI8x", 17, count)))
    with fails_with(code):
        await (await backend.open((b"f",), WRITE)).file.write(0, b"x")


@pytest.mark.parametrize("page", [entry("again"), entry("a", step=8) * 2, entry("cut")[:-2]])
async def test_a_listing_that_loops_or_overlaps(backend, meddler, page):
    forge(meddler, Command.QUERY_DIRECTORY, lambda *_: output(page))
    with fails_with(errno.EIO):
        await backend.list(())


async def test_a_listed_name_cannot_lead_out_of_its_folder(backend, meddler, disk):
    (disk / "d").mkdir()
    forge(
        meddler,
        Command.QUERY_DIRECTORY,
        lambda status, body: (status, body) if status else output(entry("..\\f\0")),
    )
    (name,) = await names(backend, (b"d",))
    assert name == b"..\\f"
    with fails_with(errno.ENOENT):
        await backend.open((b"d", name), READ)


async def test_a_server_without_file_ids_in_listings(backend, meddler):
    def unknown_class(frame):
        for offset, command in parts(frame):
            if command == Command.QUERY_DIRECTORY and frame[offset + 66] == 38:
                frame[offset + 66] = 99
        return frame

    meddler.on_request = unknown_class
    assert await names(backend) == [b"f"]


async def test_a_server_that_does_not_name_what_it_opened(backend, meddler):
    def refuse_names(status, body):
        return (
            (Status.NOT_SUPPORTED, ERROR_BODY)
            if body[8:12] < b"\xff" and len(body) < 80
            else (status, body)
        )

    forge(meddler, Command.QUERY_INFO, refuse_names)
    assert (await backend.lookup((b"F",))).name == b"f"
    assert not backend.share.tells_names


async def test_a_close_that_failed_with_its_compound_is_sent_again(backend, meddler):
    closes = []

    def fail_the_close(frame):
        meddler.once("on_request", Command.CLOSE, lambda frame: closes.append(frame) or frame)
        return rewrite(frame, Command.CLOSE, lambda *_: (Status.INVALID_PARAMETER, ERROR_BODY))

    meddler.once("on_reply", Command.CLOSE, fail_the_close)
    await backend.stat((b"f",))
    await until(lambda: closes)
    assert [command for _, command in parts(closes[0])] == [Command.CLOSE]


async def test_a_compound_on_an_open_file_is_related_so_that_its_order_holds(backend, meddler):
    file, frames = (await backend.open((b"f",), WRITE)).file, []
    meddler.on_request = lambda frame: frames.append(frame) or frame
    assert (await file.change(Changes(mtime=2 * 10**9))).mtime == 2 * 10**9
    assert await file.find_conflict(Range(0, 1, True)) is None
    flags = [[frame[at + 16] & FLAG_RELATED for at, _ in parts(frame)] for frame in frames]
    assert flags == [[0, FLAG_RELATED]] * 2


async def test_a_refused_removal_leaves_a_file_read_only(backend, meddler):
    def skip_what_follows_the_refusal(frame):
        changes = [at for at, command in parts(frame) if command == Command.SET_INFO]
        for at in changes[1:] if len(changes) == 3 else ():
            frame[at + 67] = 99
        return frame

    await (await backend.create((b"g",), WRITE, 0o444, OWNER)).file.close()
    meddler.on_request = skip_what_follows_the_refusal
    with pytest.raises(FsError):
        await backend.unlink((b"g",))
    assert not (await backend.stat((b"g",))).mode & 0o222


async def test_a_windows_symlink(backend, meddler):
    target = to_wire("..\\dir\\file")
    link = struct.pack("<IH2xHHHHI", 0xA000000C, 12 + len(target), 0, len(target), 0, 0, 1) + target
    reply = struct.pack("<H30xII8x", 49, 112, len(link)) + link

    def as_windows(frame):
        mark = lambda status, body: (status, patched(bytearray(body), 41, b"\4"))  # noqa: E731
        frame = rewrite(frame, Command.QUERY_INFO, mark)
        return rewrite(frame, Command.IOCTL, lambda *_: (0, reply))

    meddler.on_reply = as_windows
    assert stat.S_ISLNK((await backend.stat((b"f",))).mode)
    assert await backend.readlink((b"f",)) == b"../dir/file"


async def test_a_server_that_grants_no_credits_is_left(backend, meddler):
    def stingy(frame):
        for offset, _ in parts(frame):
            frame[offset + 14 : offset + 16] = bytes(2)
        return frame

    # Samba would end the connection itself if its own window were overrun.
    meddler.on_reply = lambda frame: frame if backend.status().last_error else stingy(frame)
    for _ in range(1000):
        await backend.stat((b"f",))
        if backend.status().reconnects:
            break
    assert "no credits" in backend.status().last_error
