"""Dialects, algorithms and credits, through real mounts."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from smbfuse.smb.header import Command
from tests.backends.smb.support import connected, get, names
from tests.support.mounts import Mount, command, mount_smb
from tests.support.processes import need
from tests.support.samba import Samba

DATA = os.urandom(2_345_678)


@pytest.fixture(scope="module")
def picky():
    with Samba({"server signing": "mandatory"}) as samba:
        yield samba


def exercise(samba, *options):
    """Move data both ways, and return the session as the server sees it."""
    (samba.root / "down").write_bytes(DATA)
    (samba.root / "up").unlink(missing_ok=True)
    with mount_smb(samba, *options) as mount:
        assert (mount.path / "down").read_bytes() == DATA
        (mount.path / "up").write_bytes(DATA)
        assert sorted(os.listdir(mount.path)) == ["down", "up"]
        report = subprocess.check_output([need("smbstatus"), "-s", samba.config, "-b", "--json"])
    assert (samba.root / "up").read_bytes() == DATA
    (session,) = json.loads(report)["sessions"].values()
    return session


@pytest.mark.parametrize(
    ("option", "dialect"),
    [("2.0", "SMB2_02"), ("2.1", "SMB2_10"), ("3.0", "SMB3_00"), ("3.02", "SMB3_02")],
)
def test_dialects(picky, option, dialect):
    sealed = ["seal"] if option == "3.02" else []
    assert exercise(picky, f"vers={option}", *sealed)["session_dialect"] == dialect


# Samba has withdrawn AES-128-GMAC, so tests/smb/test_codecs.py checks it against a recording.
@pytest.mark.parametrize("algorithm", ["HMAC-SHA256", "AES-128-CMAC"])
def test_signing_algorithms(algorithm):
    with Samba(
        {"server signing": "mandatory", "server smb3 signing algorithms": algorithm}
    ) as samba:
        session = exercise(samba)
    assert (session["session_dialect"], session["signing"]["cipher"]) == ("SMB3_11", algorithm)


@pytest.mark.parametrize("cipher", ["AES-128-CCM", "AES-128-GCM", "AES-256-CCM", "AES-256-GCM"])
def test_ciphers(cipher):
    with Samba({"server smb3 encryption algorithms": cipher}) as samba:
        assert exercise(samba, "seal")["encryption"]["cipher"] == cipher


def test_64_readers_share_128_credits():
    limits = {f"smb2 max {kind}": 65536 for kind in ("read", "write", "trans")}
    with Samba(limits | {"smb2 max credits": 128}) as samba:
        for number in range(64):
            (samba.root / str(number)).write_bytes(DATA[number : number + 600_000])
        with mount_smb(samba) as mount, ThreadPoolExecutor(64) as pool:
            contents = pool.map(lambda number: (mount.path / str(number)).read_bytes(), range(64))
            assert all(data == DATA[at : at + 600_000] for at, data in enumerate(contents))
            assert "lost the connection" not in mount.log


async def test_large_requests_shrink_to_the_credits_there_are():
    with Samba({"smb2 max credits": 12}) as samba:
        (samba.root / "f").write_bytes(DATA)
        async with connected(samba) as backend:
            assert await names(backend) == [b"f"]
            assert await get(backend, (b"f",)) == DATA


def test_a_tampered_reply_is_rejected(meddler, disk):
    (disk / "f").write_bytes(b"pay 100")
    with mount_smb(meddler) as mount:
        meddler.once("on_reply", Command.READ, lambda frame: frame.replace(b"pay 100", b"pay 999"))
        assert (mount.path / disk.name / "f").read_bytes() == b"pay 100"
        assert "wrong signature" in mount.log


def test_a_login_that_became_a_guest_s_is_refused(samba, tmp_path):
    words = [command("smbfuse"), samba.source, tmp_path, "-o", "user=stranger,pass=secret"]
    result = subprocess.run(words, capture_output=True, text=True, timeout=60)
    assert (result.returncode, "into a guest" in result.stderr) == (32, True), result.stderr
    with Mount("smbfuse", samba.source, "guest") as mount:
        assert mount.path.is_dir()
