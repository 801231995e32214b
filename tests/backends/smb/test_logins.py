"""Who gets in, with what protection, and what a refusal says."""

import errno
import socket

import pytest

from smbfuse.backends.recovery.link import LinkSettings, LoginRejected
from smbfuse.backends.settings import Login
from smbfuse.backends.smb import UnknownShare
from smbfuse.backends.smb.connection.connect import connect as connect_tree
from smbfuse.smb.header import Command
from smbfuse.smb.pipe import open_pipe
from smbfuse.vfs.backend import MountError
from tests.backends.smb.meddler import holds
from tests.backends.smb.support import connected, fails_with, get, put, settings_for
from tests.support.samba import Samba

# A DCE/RPC bind to srvsvc 3.0, with NDR.
BIND = bytes.fromhex(
    "05000b03100000004800000001000000b810b810000000000100000000000100"
    "c84f324b7016d30112785a47bf6ee18803000000045d888aeb1cc9119fe808002b10486002000000"
)


async def refusal(server, **changes):
    with pytest.raises(MountError) as caught:
        async with connected(server, **changes):
            pass
    assert "\n" not in str(caught.value)
    return caught.value


@pytest.mark.parametrize("login", [Login(guest=True), Login("stranger", "x", guest=True)])
async def test_guests(connect, login):
    async with connect(login=login) as backend:
        await put(backend, (b"f",), b"x")
        assert (backend.status().user, backend.status().signing) == ("guest", None)


async def test_refusals_name_their_cause(samba, disk):
    (disk / "file").touch()
    guest = Login(guest=True)
    for changes, kind, words in [
        ({"login": Login("root", "wrong")}, LoginRejected, "wrong user name or password"),
        ({"login": Login("stranger", "secret")}, LoginRejected, "into a guest"),
        ({"share": "nope"}, UnknownShare, "no share named 'nope'"),
        ({"share": "IPC$"}, MountError, "not a share of files"),
        ({"prefix": ("nope",)}, MountError, "no such folder"),
        ({"prefix": (disk.name, "file")}, MountError, "not a folder"),
        ({"login": guest, "require_signing": True}, MountError, "guest"),
        ({"login": guest, "seal": True}, MountError, "guest"),
        ({"seal": True, "dialects": (0x0210,)}, MountError, "cannot encrypt"),
    ]:
        error = await refusal(samba, **changes)
        assert (type(error), words in str(error)) == (kind, True), error


async def test_a_password_may_hold_any_character():
    with Samba(password="pä ß,%=#€😀") as samba:
        async with connected(samba) as backend:
            # A guest could not sign.
            assert backend.status().signing


async def test_an_smb1_server_is_told_apart():
    with Samba({"server min protocol": "NT1", "server max protocol": "NT1"}) as samba:
        assert "vers=1.0" in str(await refusal(samba))


async def test_a_silent_port(samba, autojump_clock):
    autojump_clock.autojump_threshold = 1
    with socket.create_server(("127.0.0.1", 0)) as listener:
        assert "timed out" in str(await refusal(samba, port=listener.getsockname()[1]))


@pytest.mark.parametrize("section", ["settings", "share_settings"])
async def test_a_demand_for_encryption_is_met(section):
    with Samba(**{section: {"server smb encrypt": "required"}}) as samba:
        async with connected(samba) as backend:
            await put(backend, (b"f",), b"x")
            assert backend.status().encryption == "AES-128-GCM"
        assert "SMB 3" in str(await refusal(samba, dialects=(0x0210,)))


async def test_a_downgrade_is_noticed(meddler):
    def offer_only_2_1(frame):
        frame[66:68] = b"\1\0"
        return frame

    meddler.once("on_request", Command.NEGOTIATE, offer_only_2_1)
    await refusal(meddler)
    async with connected(meddler):
        pass


@pytest.mark.parametrize("dialect", [0x0300, 0x0311])
async def test_altered_capabilities_are_noticed(meddler, dialect):
    def drop_leasing(frame):
        frame[88] &= ~2
        return frame

    meddler.once("on_reply", Command.NEGOTIATE, drop_leasing)
    text = str(await refusal(meddler, dialects=(dialect,)))
    assert "tampered" in text or "wrong signature" in text


async def test_a_reply_stripped_of_its_signature_is_refused(meddler, disk):
    def strip(frame):
        if holds(frame, Command.READ):
            frame[16] &= ~8
        return frame

    (disk / "f").write_bytes(b"x")
    async with connected(meddler, prefix=(disk.name,), link=LinkSettings(timeout=1)) as backend:
        meddler.on_reply = strip
        with fails_with(errno.EIO):
            await get(backend, (b"f",))
        assert "without a signature" in backend.status().last_error


async def test_a_sealed_session_shows_nothing_and_takes_no_altered_reply(meddler, disk):
    seen = []

    def flip_once(frame):
        if len(frame) > 5000 and not any(len(each) > 5000 for each in seen):
            frame[-1] ^= 1
        seen.append(bytes(frame))
        return frame

    (disk / "f").write_bytes(b"secret" * 1000)
    meddler.on_reply = flip_once
    async with connected(meddler, prefix=(disk.name,), seal=True) as backend:
        assert await get(backend, (b"f",)) == b"secret" * 1000
        assert "tampered" in backend.status().last_error
    assert b"secret" not in b"".join(seen)


async def test_the_trace_holds_no_secret_or_data(connect, samba, caplog):
    caplog.set_level("DEBUG")
    async with connect() as backend:
        await put(backend, (b"line\nbreak",), b"private")
    assert "WRITE 7 bytes at 0" in caplog.text
    assert not any(text in caplog.text for text in (samba.password, "private", "TlRMTVNT"))
    assert not any("\n" in message for message in caplog.messages)


async def test_a_pipe_answers(samba):
    settings = settings_for(samba, share="IPC$")
    async with connect_tree(settings) as ipc, open_pipe(ipc, "srvsvc") as pipe:
        assert (await pipe.transceive(BIND))[:3] == b"\5\0\x0c"
