import tempfile
from pathlib import Path

import pytest

from tests.backends.smb1.support import SMB1_ONLY, Smb1Meddler, connected
from tests.support.samba import Samba


@pytest.fixture(scope="package")
def old_samba():
    with Samba(SMB1_ONLY, {"guest ok": "yes"}) as server:
        yield server


@pytest.fixture
def disk(old_samba):
    """A fresh folder in the share, as the server sees it."""
    folder = Path(tempfile.mkdtemp(dir=old_samba.root))
    folder.chmod(0o777)
    return folder


@pytest.fixture
def meddler(old_samba):
    with Smb1Meddler(old_samba) as proxy:
        yield proxy


@pytest.fixture
async def backend(meddler, disk):
    async with connected(meddler, prefix=(disk.name,)) as backend:
        yield backend


@pytest.fixture
async def other(old_samba, disk):
    """A second client."""
    async with connected(old_samba, prefix=(disk.name,)) as backend:
        yield backend
