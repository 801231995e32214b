"""Kerberos logins against an MIT KDC and Samba."""

import importlib.util
import os
import struct
import time

import pytest
import trio

from smbfuse.backends.settings import Login
from smbfuse.vfs.backend import MountError, Range
from tests.backends.smb.meddler import Meddler
from tests.backends.smb.support import OWNER, WRITE, connected, get, put
from tests.support.kdc import HOST, Kdc
from tests.support.mounts import Mount
from tests.support.samba import Samba


@pytest.fixture(scope="module")
def realm():
    with Kdc() as kdc, Samba(kdc.samba_settings, prefix=kdc.prefix) as samba:
        yield kdc, samba


@pytest.fixture
def kdc(realm, monkeypatch):
    for name, value in realm[0].env.items():
        monkeypatch.setenv(name, value)
    realm[0].cache.unlink(missing_ok=True)
    return realm[0]


@pytest.fixture
def connect(realm):
    usual = {"host": HOST, "address": "127.0.0.1", "kerberos": True, "login": Login()}
    return lambda **changes: connected(realm[1], **usual | changes)


async def refusal(connect, **changes):
    with pytest.raises(MountError) as caught:
        async with connect(**changes):
            pass
    return str(caught.value)


@pytest.mark.parametrize("options", ["sec=krb5", "sec=krb5i,vers=2.1", "sec=krb5,seal"])
def test_a_mount_with_a_ticket(realm, kdc, options):
    kdc.kinit()
    samba = realm[1]
    with Mount("smbfuse", f"//{HOST}:{samba.port}/share", "ip=127.0.0.1", options) as mount:
        (mount.path / "f").write_text(options)
    assert (samba.root / "f").read_text() == options


async def test_a_keytab_needs_no_ticket(kdc, connect):
    async with connect(keytab=str(kdc.user_keytab), seal=True) as backend:
        await put(backend, (b"keytab",), b"x")
        assert await get(backend, (b"keytab",)) == b"x"


async def test_another_user_s_cache_must_be_theirs(kdc, connect):
    kdc.kinit(cache=(cache := kdc.home / "krb5cc_4321_Xy12"))
    assert "no Kerberos ticket for uid 4321" in await refusal(connect, ticket_uid=4321)
    os.chown(cache, 4321, 4321)
    async with connect(ticket_uid=4321) as backend:
        assert backend.status().signing


async def test_a_session_outlives_its_ticket(kdc, connect, caplog):
    caplog.set_level("DEBUG", "smbfuse.trace")
    kdc.kinit("4s")
    async with connect() as backend:
        file = (await backend.create((b"locked",), WRITE, 0o644, OWNER)).file
        await file.set_locks([Range(0, 1, True)])
        kdc.kinit()
        with trio.fail_after(30):
            while "SESSION_EXPIRED" not in caplog.text:
                await trio.sleep(0.2)
                await file.write(0, b"x")
        assert backend.status().reconnects == 0


async def test_each_failure_has_its_own_line(realm, kdc, connect, monkeypatch):
    # A password that would work shows that there is no way back to NTLM.
    login = Login(realm[1].user, realm[1].password)
    assert "no Kerberos ticket" in await refusal(connect, login=login)
    assert "host name, not the address" in await refusal(connect, host="127.0.0.1")
    assert "cannot read the keytab" in await refusal(connect, keytab=str(kdc.home / "none"))
    kdc.kinit()
    assert "does not know the service" in await refusal(connect, host="other.smbfuse.test")
    kdc.kinit("1s")
    await trio.sleep(3.5)
    assert "has expired" in await refusal(connect)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "smbfuse[kerberos]" in await refusal(connect)


async def test_a_server_whose_clock_is_off(realm, kdc, connect):
    """Such a server states its time, and then refuses the ticket without a reason."""

    def an_hour_ahead(frame):
        if frame[12] == 0:
            struct.pack_into("<Q", frame, 104, int((time.time() + 3600 + 11644473600) * 1e7))
        else:
            struct.pack_into("<I", frame, 8, 0xC000006D)
        return frame

    kdc.kinit()
    with Meddler(realm[1]) as meddler:
        meddler.on_reply = an_hour_ahead
        assert "clocks" in await refusal(connect, port=meddler.port)
