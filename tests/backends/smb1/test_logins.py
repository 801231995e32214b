import hashlib
import hmac
import os

import pytest
from spnego._ntlm_raw.crypto import ntowfv1, ntowfv2

from smbfuse.backends.browse.shares import list_shares
from smbfuse.backends.recovery.link import LoginRejected, Unreachable
from smbfuse.backends.settings import Login
from smbfuse.smb.smb1 import handshake
from smbfuse.smb.smb1.header import Command
from smbfuse.vfs.backend import Access, MountError, Owner
from tests.backends.smb.meddler import Cut
from tests.backends.smb1.support import SMB1_ONLY, Smb1Meddler, connected, settings_of
from tests.support.samba import Samba

GUEST = Login(guest=True)


@pytest.fixture(scope="module")
def signing_samba():
    with Samba(SMB1_ONLY | {"server signing": "mandatory"}, password="pä ss,%=#") as server:
        yield server


async def round_trip(backend):
    data, name = os.urandom(200_000), os.urandom(4).hex().encode()
    file = (await backend.create((name,), Access(write=True), 0o644, Owner(0, 0))).file
    await file.write(0, data)
    assert await file.read(0, 300_000) == data
    await file.close()
    assert dict(await backend.list(()))[name].size == len(data)


async def refusal(server, kind=MountError, **changes):
    with pytest.raises(kind) as caught:
        async with connected(server, **changes):
            pass
    return str(caught.value)


@pytest.mark.parametrize(("extended", "signing"), [(True, "MD5"), (False, None)])
async def test_both_login_styles(signing_samba, extended, signing):
    async with connected(signing_samba, extended_security=extended) as backend:
        await round_trip(backend)
        assert (backend.status().signing, backend.status().user) == (signing, "root")


async def test_sign_refuses_a_login_that_samba_leaves_unsigned(signing_samba):
    changes = {"extended_security": False, "require_signing": True}
    assert "signs only with" in await refusal(signing_samba, **changes)


async def test_a_bare_login_signs_where_the_server_does(signing_samba):
    """Samba does not, so the proxy signs for it, as MS-CIFS 3.1.4.1 says."""
    key, sequences, verdicts = bytearray(), {}, []

    def mac(frame, sequence):
        return hashlib.md5(key + frame[:14] + sequence.to_bytes(8, "little") + frame[22:]).digest()[
            :8
        ]

    def on_request(frame):
        if frame[4] == Command.SESSION_SETUP_ANDX:
            response = frame[61 : 61 + frame[49]]
            user_key = ntowfv2("root", ntowfv1(signing_samba.password), "")
            key.extend(hmac.digest(user_key, response[:16], "md5") + response)
        elif key:
            verdicts.append(frame[14:22] == mac(frame, 2 * len(verdicts) + 2))
        sequences[bytes(frame[30:32])] = 2 * len(verdicts) + 1
        return frame

    def on_reply(frame):
        frame[14:22] = mac(frame, sequences[bytes(frame[30:32])])
        return frame

    with Smb1Meddler(signing_samba) as meddler:
        meddler.on_request, meddler.on_reply = on_request, on_reply
        async with connected(meddler, extended_security=False, require_signing=True) as backend:
            await round_trip(backend)
    assert set(verdicts) == {True}


@pytest.mark.parametrize("extended", [True, False])
async def test_no_password(old_samba, disk, extended):
    changes = {"login": GUEST, "extended_security": extended, "prefix": (disk.name,)}
    async with connected(old_samba, **changes) as backend:
        await round_trip(backend)
        assert backend.status().user == "guest"


@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("user", ["root", "stranger"])
async def test_a_wrong_login_is_never_a_guest(old_samba, extended, user):
    changes = {"login": Login(user, "wrong"), "extended_security": extended}
    assert "password" in await refusal(old_samba, LoginRejected, **changes)


async def test_a_server_without_extended_security_gets_only_ntlmv2(meddler, disk):
    meddler.hide_extended_security()
    hide, setups = meddler.on_request, []

    def watch(frame):
        setups.extend([frame] * (frame[4] == Command.SESSION_SETUP_ANDX))
        return hide(frame)

    meddler.on_request = watch
    login = Login(meddler.user, meddler.password, "Attic")
    async with connected(meddler, prefix=(disk.name,), login=login) as backend:
        await round_trip(backend)
        assert backend.status().user == "Attic\\root"
    (setup,) = setups
    lm_length, nt_length = setup[47], setup[49]
    assert (setup[32], lm_length) == (13, 0)
    assert nt_length > 24


@pytest.mark.parametrize(("security", "reason"), [(1, "plaintext"), (2, "passwords for shares")])
async def test_weak_logins_are_refused_before_anything_is_sent(meddler, security, reason):
    meddler.change_terms(security=security)
    sent = []
    meddler.on_request = lambda frame: sent.append(frame[4]) or frame
    assert reason in await refusal(meddler, extended_security=False)
    assert sent == [Command.NEGOTIATE]


async def test_a_server_with_share_security_and_no_password(meddler, disk):
    meddler.change_terms(security=0)
    async with connected(meddler, login=GUEST, extended_security=False) as backend:
        assert disk.name.encode() in dict(await backend.list(()))


async def test_a_server_with_small_buffers_and_few_capabilities(meddler, disk):
    missing = handshake.CAP_LARGE_READX | handshake.CAP_LARGE_WRITEX
    meddler.change_terms(without=missing | handshake.CAP_INFOLEVEL_PASSTHRU, max_buffer=4356)
    sizes = []
    meddler.on_request = lambda frame: sizes.append(len(frame)) or frame
    (disk / "a").write_text("new")
    (disk / "b").write_text("old")
    async with connected(meddler, prefix=(disk.name,)) as backend:
        await round_trip(backend)
        await backend.rename((b"a",), (b"b",), replace=True)
        assert (await backend.space(())).blocks
    assert (disk / "b").read_text() == "new"
    assert 4000 < max(sizes) <= 4356


async def test_a_tampered_reply_is_never_used(signing_samba):
    def tamper(frame):
        frame[-1] ^= 1
        return frame

    (signing_samba.root / "signed").write_text("true")
    with Smb1Meddler(signing_samba) as meddler:
        async with connected(meddler) as backend:
            meddler.once("on_reply", Command.READ_ANDX, tamper)
            assert (await backend.open((b"signed",), Access(head=9))).head == b"true"
            assert "signature" in backend.status().last_error


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"smb1": False}, "vers=1.0"),
        ({"seal": True}, "seal"),
        ({"kerberos": True}, "sec=krb5"),
        ({"require_signing": True, "login": GUEST}, "sign"),
        ({"share": "nope"}, "its shares are 'share'"),
        ({"share": "IPC$"}, "not a share of files"),
        ({"prefix": ("nope",)}, "no such folder"),
    ],
)
async def test_refusals_name_their_cause(old_samba, changes, words):
    assert words in await refusal(old_samba, **changes)


async def test_a_new_server_says_to_drop_the_option():
    with Samba() as samba:
        assert "drop vers=1.0" in await refusal(samba)


async def test_a_hang_up_is_not_taken_for_proof_of_a_new_server(meddler):
    def hang_up(_):
        raise Cut

    meddler.on_request = hang_up
    said = await refusal(meddler)
    assert "hung up" in said
    assert "does not speak" not in said


@pytest.mark.parametrize("reply", [1, 2, 3, 4])
async def test_a_login_that_is_cut_off_may_be_tried_again(meddler, reply):
    meddler.cut_at_reply(reply)
    with pytest.raises(Unreachable):
        async with connected(meddler):
            pass


@pytest.mark.parametrize("missing", [handshake.CAP_NT_SMBS, handshake.CAP_UNICODE])
async def test_the_oldest_servers_list_shares_through_rap(meddler, missing):
    meddler.change_terms(without=missing)
    commands = set()
    meddler.on_request = lambda frame: commands.add(frame[4]) or frame
    shares = await list_shares(settings_of(meddler))
    assert [(share.name, share.kind) for share in shares] == [("IPC$", "ipc"), ("share", "disk")]
    assert "IPC Service" in shares[0].comment
    assert Command.NT_CREATE_ANDX not in commands
