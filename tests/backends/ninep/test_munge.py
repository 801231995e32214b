"""diod as Debian ships it, with a real munged."""

import shutil
import subprocess

import pytest

import ninep
from tests.support.mounts import command, mount_9p
from tests.support.ninep_servers import Diod, Munged, MungeDiod
from tests.support.processes import stop


@pytest.fixture(scope="module")
def munged():
    with Munged() as munged:
        yield munged


@pytest.fixture(scope="module")
def diod(munged):
    with MungeDiod(munged) as diod:
        (diod.root / "f").write_text("served")
        yield diod


def refusal(diod, environment, *options):
    options = ",".join([*diod.options, *options])
    words = [command("9pmount"), diod.address, diod.home, "-o", options]
    done = subprocess.run(words, capture_output=True, text=True, timeout=60, env=environment)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 32
    return line


@pytest.mark.parametrize("options", [(), ("auth=munge",), ("uname=root",)], ids=str)
def test_a_mount_logs_in_and_again_after_a_reconnect(munged, diod, options):
    with mount_9p(diod, "actimeo=0", *options, env=munged.environment, arguments=["-D"]) as mount:
        assert (mount.path / "f").read_text() == "served"
        diod.kill()
        diod.start()
        assert (mount.path / "f").read_text() == "served"
        assert "MUNGE:" not in mount.log
        # Its mount namespace holds a copy of the mount.
        diod.kill()
    diod.start()


async def test_the_library_logs_in(munged, diod, monkeypatch):
    monkeypatch.setenv("PATH", munged.environment["PATH"])
    async with ninep.connect(diod.address, aname=str(diod.root)) as client:
        assert (await client.stat("f")).size == 6


def test_a_server_that_wants_no_login_gets_none():
    with Diod() as diod, mount_9p(diod, "auth=munge") as mount:
        assert not list(mount.path.iterdir())


def test_each_failure_says_what_to_do(munged, diod):
    ours = munged.environment
    assert "munge vouches only for uid 0" in refusal(diod, ours, "uname=nobody")
    assert "check -a" in refusal(diod, ours, "aname=/nowhere")
    assert "drop auth=none" in refusal(diod, ours, "auth=none")
    assert "may want munge; drop auth=" in refusal(diod, ours, "auth=dp9ik")
    with Munged() as other:
        assert "the same munge key" in refusal(diod, other.environment)
        stop(other.process)
        assert "check that munged runs" in refusal(diod, other.environment)


async def test_munge_is_not_installed(diod, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(ninep.AuthError, match="munge is not installed"):
        async with ninep.connect(diod.address, aname=str(diod.root)):
            pass
