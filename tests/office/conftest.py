"""Mounts of an office's share. A test that takes `way` runs on each kind of mount that it names."""

import contextlib
import os
import subprocess
import tempfile

import pytest

from tests.support.mounts import command, mount_smb
from tests.support.office import Office
from tests.support.processes import wait_until

OPTIONS = {"plain": (), "smb1": ("vers=1.0",), "host": ()}


@pytest.fixture(scope="module")
def office():
    with Office() as server:
        yield server


@contextlib.contextmanager
def mounted(server, way="plain", *options, port=None):
    """`way` is plain, smb1, host, or an option."""
    host = f"//127.0.0.1:{port or server.port}"
    with tempfile.TemporaryDirectory(prefix="state-") as state:
        env = os.environ | {"XDG_STATE_HOME": state, "XDG_CACHE_HOME": f"{state}/caches"}
        source = host if way == "host" else f"{host}/share"
        options = (*OPTIONS.get(way, [way]), *options)
        with mount_smb(server, *options, source=source, env=env) as mount:
            mount.root = mount.path / "share" if way == "host" else mount.path
            wait_until(mount.status, "the daemon to listen")
            yield mount


@pytest.fixture(scope="module")
def mounts(office):
    """Returns the module's one mount of each kind."""
    made = {}
    with contextlib.ExitStack() as stack:

        def mount(*how):
            if how not in made:
                made[how] = stack.enter_context(
                    mounted(office, *(how or ["plain"]), "acdirmax=0.02")
                )
            return made[how]

        yield mount


def deliver(mount):
    if "journal" in mount.status():
        assert mount.sync() == []


def sh(folder, script):
    done = subprocess.run(
        ["bash", "-ec", f'cd "$0"; {script}', folder],
        capture_output=True, text=True, timeout=60, stdin=subprocess.DEVNULL,
    )  # fmt: skip
    assert (done.returncode, done.stderr) == (0, ""), done
    return done.stdout


def smbfuse(*words, code=0, **keywords):
    """Returns all that the command has said."""
    done = subprocess.run(
        [command("smbfuse"), *map(str, words)],
        capture_output=True, text=True, timeout=60, start_new_session=True, **keywords,
    )  # fmt: skip
    assert done.returncode == code and "Traceback" not in done.stderr, done
    return done.stdout + done.stderr
