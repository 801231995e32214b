"""Previous versions, from Samba's shadow_copy2."""

import errno

import pytest

from smbfuse.backends.smb import list_snapshots
from smbfuse.vfs.backend import MountError
from tests.backends.smb.support import connected, fails_with, put, settings_for
from tests.support.mounts import mount_smb
from tests.support.samba import Samba

SNAPSHOTS = ["@GMT-2001.09.09-01.46.40", "@GMT-2024.01.31-12.00.00"]
FIRST_AS_NT_TIME = 126_444_736_000_000_000


@pytest.fixture(scope="module")
def versioned():
    with Samba(share_settings={"vfs objects": "shadow_copy2"}) as samba:
        with samba.config.open("a") as config:
            config.write(f"shadow:mountpoint = {samba.root}\n")
        for name in SNAPSHOTS:
            folder = samba.root / ".snapshots" / name / "d"
            folder.mkdir(parents=True)
            (folder / "f").write_text(name)
        (samba.root / "d").mkdir()
        (samba.root / "d" / "new").touch()
        yield samba


async def test_listing(versioned, samba):
    assert await list_snapshots(settings_for(versioned)) == SNAPSHOTS
    assert await list_snapshots(settings_for(samba)) == []


def test_a_mount_shows_the_past_and_is_read_only(versioned):
    with mount_smb(versioned, f"snapshot={SNAPSHOTS[1]}") as mount:
        assert {path.name: path.read_text() for path in (mount.path / "d").iterdir()} == {
            "f": SNAPSHOTS[1]
        }
        with pytest.raises(OSError, match="Read-only"):
            (mount.path / "d" / "f").unlink()


async def test_the_back_end_itself_refuses_changes(versioned):
    async with connected(versioned, snapshot=FIRST_AS_NT_TIME) as backend:
        with fails_with(errno.EROFS):
            await put(backend, (b"x",))


async def test_an_unknown_snapshot(versioned):
    with pytest.raises(MountError, match="no such snapshot"):
        async with connected(versioned, snapshot=FIRST_AS_NT_TIME + 10**8):
            pass
