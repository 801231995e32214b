"""An append right after its open, which goes by the length that came with that."""

import os

import pytest
import trio

from smbfuse.vfs.backend import Access
from tests.backends.smb.support import connected
from tests.support.checks import sh
from tests.support.relay import Relay
from tests.support.sites import Site

APPENDING = Access(read=False, write=True, append=True, lease_key=1)


@pytest.fixture(scope="module")
def site():
    with Site("samba") as site:
        yield site


@pytest.mark.parametrize("is_overtaken", [False, True])
async def test_it_saves_a_query_unless_another_write_has_ended_since(
    site, monkeypatch, is_overtaken
):
    monkeypatch.setattr("smbfuse.backends.smb.files.file._MOST_AGE_OF_LENGTH", 60)
    (site.disk / "log").write_bytes(b"old ")
    async with connected(site.server) as backend:
        first = (await backend.open((b"log",), APPENDING)).file
        backend.share.tree.session.round_trip = 120
        second = (await backend.open((b"log",), APPENDING)).file
        if is_overtaken:
            await first.append(b"first ")
        before = backend.status().requests
        with trio.fail_after(20):
            await second.append(b"second")
        assert backend.status().requests - before == 1 + is_overtaken
        await first.close()
        await second.close()
    assert (site.disk / "log").read_bytes() == b"old " + b"first " * is_overtaken + b"second"


def test_shells_on_two_distant_mounts_lose_no_line(site):
    (site.disk / "lines").touch()
    relay = site.enter_context(Relay(site.server.port, 0.02))
    tops = [site.mount(relay=relay).path for _ in "12"]
    loops = (
        f"for n in $(seq 15); do echo {who}.$n >> {top}/lines; done &"
        for who, top in enumerate([tops[0], tops[0], tops[0], tops[1]])
    )
    sh(" ".join(loops) + " wait", os.sep)
    lines = (site.disk / "lines").read_text().split()
    assert sorted(lines) == sorted(f"{who}.{n}" for who in range(4) for n in range(1, 16))
