"""One session over two veth links to a Samba in another network namespace."""

import contextlib
import os
import re
import subprocess

import pytest
import trio

from smbfuse.backends.recovery.link import LinkSettings
from tests.backends.smb.support import OWNER, WRITE, connected, until
from tests.support.lan import Host
from tests.support.mounts import mount_smb
from tests.support.processes import wait_until
from tests.support.samba import Samba

ADDRESSES = ["10.81.0.2", "10.81.1.2"]
BLOCK = os.urandom(1 << 20)


def ip(*words):
    subprocess.run(["ip", *map(str, words)], check=True)


@pytest.fixture(scope="module")
def far():
    with contextlib.ExitStack() as cleanup:
        host = Host("far", ADDRESSES[0], cleanup)
        for number, address in enumerate(ADDRESSES):
            near, there = f"near{number}", f"far{number}"
            ip("link", "add", near, "type", "veth", "peer", "name", there, "netns", host.pid)
            cleanup.callback(ip, "link", "delete", near)
            ip("address", "add", f"10.81.{number}.1/24", "dev", near)
            ip("link", "set", near, "up")
            host.run("ip", "address", "add", f"{address}/24", "dev", there)
            host.run("ip", "link", "set", there, "up")
        settings = {"interfaces": "far0 far1", "server multi channel support": "yes"}
        host.samba = cleanup.enter_context(Samba(settings, host=ADDRESSES[0], prefix=host.prefix))
        yield host


@contextlib.contextmanager
def link_down(far, number):
    far.run("ip", "link", "set", f"far{number}", "down")
    try:
        yield
    finally:
        far.run("ip", "link", "set", f"far{number}", "up")


def connections(far):
    """The server's address and the process of each."""
    table = far.run("ss", "-Htnp", "state", "established").stdout
    return re.findall(r"(10\.81\.\d\.2):\d+ .*pid=(\d+)", table)


def bytes_sent(number):
    with open("/proc/self/net/dev") as table:
        return int(next(line for line in table if f"near{number}:" in line).split()[9])


def test_one_smbd_holds_all_channels_and_io_is_spread(far):
    with mount_smb(far.samba, "multichannel") as mount:
        wait_until(lambda: len(connections(far)) == 2, "the second channel")
        before = [bytes_sent(number) for number in (0, 1)]

        def spread():
            (mount.path / "big").write_bytes(BLOCK * 32)
            return all(bytes_sent(number) - before[number] > 4 << 20 for number in (0, 1))

        wait_until(spread, "writes on both links")
        addresses, processes = zip(*connections(far), strict=True)
        assert (sorted(addresses), len(set(processes))) == (ADDRESSES, 1)
    assert (far.samba.root / "big").read_bytes() == BLOCK * 32


@pytest.mark.parametrize(("lost", "seal"), [(0, False), (1, True)])
async def test_a_copy_survives_the_loss_of_a_link(far, lost, seal):
    options = {"max_channels": 2, "seal": seal, "link": LinkSettings(timeout=15)}
    async with connected(far.samba, **options) as backend:
        await until(lambda: backend.status().channels == 2)
        file = (await backend.create((b"copy%d" % lost,), WRITE, 0o644, OWNER)).file
        await file.write(0, BLOCK * 8)
        with link_down(far, lost), trio.fail_after(60):
            await file.write(8 << 20, BLOCK * 8)
            assert (await backend.stat((b"copy%d" % lost,))).size == 16 << 20
            assert backend.status().channels == 1
        await until(lambda: backend.status().channels == 2)
        assert await file.read(0, 17 << 20) == BLOCK * 16
        assert backend.status().reconnects == 0


async def test_a_reconnect_tries_the_server_s_other_address(far):
    async with connected(far.samba, max_channels=2) as backend:
        await until(lambda: backend.status().channels == 2)
        ip("route", "add", "unreachable", ADDRESSES[0])
        try:
            backend.share.tree.abort("as if by a restart")
            await backend.mkdir((b"d",), 0o755, OWNER)
        finally:
            ip("route", "delete", "unreachable", ADDRESSES[0])
    assert (far.samba.root / "d").is_dir()
