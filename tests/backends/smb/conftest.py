import tempfile
from pathlib import Path

import pytest

from tests.backends.smb.support import DURABLE, connected
from tests.support.samba import Samba


@pytest.fixture(scope="package")
def samba():
    with Samba(share_settings=DURABLE) as server:
        yield server


@pytest.fixture
def disk(samba):
    """A fresh folder in the share, as the server sees it."""
    return Path(tempfile.mkdtemp(dir=samba.root))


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
