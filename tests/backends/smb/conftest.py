import tempfile
from pathlib import Path

import pytest

from tests.backends.smb.meddler import Meddler
from tests.backends.smb.support import DURABLE, connected
from tests.support.samba import Samba


@pytest.fixture(scope="package")
def samba():
    with Samba({"map to guest": "bad user"}, DURABLE | {"guest ok": "yes"}) as server:
        yield server


@pytest.fixture
def disk(samba):
    """A fresh folder in the share, as the server sees it."""
    folder = Path(tempfile.mkdtemp(dir=samba.root))
    folder.chmod(0o777)
    return folder


@pytest.fixture
def meddler(samba):
    with Meddler(samba) as proxy:
        yield proxy


@pytest.fixture
def connect(samba, disk):
    return lambda notices=None, **changes: connected(samba, notices, prefix=(disk.name,), **changes)


@pytest.fixture
async def backend(connect):
    async with connect() as backend:
        yield backend


@pytest.fixture
async def other(connect):
    """A second client."""
    async with connect() as backend:
        yield backend
