import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.mounts import is_mounted
from tests.support.ninep_servers import Diod
from tests.support.samba import Samba


@pytest.fixture(scope="module")
def samba():
    with Samba() as samba:
        (samba.root / "f").write_text("served")
        yield samba


@pytest.fixture(scope="module")
def diod():
    with Diod() as diod:
        (diod.root / "f").write_text("served")
        yield diod


@pytest.fixture
def point():
    """A mount point that any user can reach, and that ends up unmounted."""
    path = Path(tempfile.mkdtemp(prefix="point-"))
    yield path
    while is_mounted(path):
        subprocess.run(["umount", "-c", "-l", path], check=True)
    os.rmdir(path)
