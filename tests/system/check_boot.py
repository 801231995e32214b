"""Boots and shutdowns under systemd. scripts/check-system runs this."""

import json
import time

import pytest

from tests.support.ninep_servers import Diod
from tests.support.processes import wait_until
from tests.support.relay import Relay
from tests.support.samba import Samba
from tests.system.guest import HOST, Guest, make_disk

AT_BOOT = {"/mnt/smb": "fuse.smbfs", "/mnt/ninep": "fuse.9pmount"}
# It never closes its files, nor syncs them.
WRITER = """
import os, sys, time
files = [open(f"{top}/unsent", "w+b", buffering=0) for top in sys.argv[1:]]
open("/run/opened", "w").close()
while not os.path.exists("/run/go"):
    time.sleep(0.1)
for file in files:
    file.write(b"x" * 300_000)
open("/run/written", "w").close()
time.sleep(1000)
"""


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    disk = tmp_path_factory.mktemp("guest") / "disk"
    with Samba() as samba, Diod() as diod, Relay(samba.port) as smb, Relay(diod.port) as ninep:
        for server in (samba, diod):
            (server.root / "f").write_text("served\n")
        # Emulated, the steps between a stall and its end take longer than the usual timeo.
        patience = "timeo=80"
        share = f"port={smb.port},credentials=/etc/login,{patience}"
        tree = f"trans=tcp,port={ninep.port},aname={diod.root},access=user,_netdev,{patience}"
        lazily = "noauto,x-systemd.automount,x-systemd.idle-timeout=10"
        files = {
            "login": samba.credentials.read_text(),
            "writer.py": WRITER,
            "fstab": f"""
                //{HOST}/share /mnt/smb smbfs {share},nofail 0 0
                {HOST} /mnt/ninep 9pmount {tree},nofail 0 0
                //{HOST}/share /mnt/lazy smbfs {share},{lazily} 0 0
            """,
            "auto.master": "/net /etc/auto.net.map --timeout=10\n",
            "auto.net.map": f"smb -fstype=smbfs,{share} ://{HOST}/share\n"
            f"ninep -fstype=9pmount,{tree} :{HOST}\n",
        }
        make_disk(disk, files)
        yield disk, (samba, diod), (smb, ninep)


def begin_writing(guest, relays):
    """Leaves data in both daemons that the servers have not had."""
    guest.run("systemd-run python3 /etc/writer.py /mnt/smb /mnt/ninep")
    guest.run("until [ -e /run/opened ]; do sleep 0.2; done")
    for relay in relays:
        relay.stall()
    guest.run("touch /run/go; until [ -e /run/written ]; do sleep 0.2; done")
    reports = json.loads(guest.run("smbfuse status --json"))
    assert [each["unsent_bytes"] for each in reports] == [300_000] * 2


def test_boot_automount_and_a_shutdown_with_unsent_data(world):
    disk, servers, relays = world
    with Guest(disk) as guest:
        assert guest.await_boot() == "running", guest.run("journalctl -b -p warning | tail -30")
        assert guest.mounts() == AT_BOOT
        as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups"
        assert guest.run(f"{as_nobody} cat /mnt/smb/f /mnt/ninep/f") == "served\n" * 2

        for point in ("/mnt/lazy", "/net/smb", "/net/ninep"):
            assert guest.run(f"cat {point}/f") == "served\n"
            assert point in guest.mounts()
        wait_until(lambda: time.sleep(2) or guest.mounts() == AT_BOOT, "them to expire", 120)

        begin_writing(guest, relays)
        guest.power_off()
        wait_until(lambda: "Unmounting mnt-smb.mount" in guest.console, "the unmount", 100)
        time.sleep(25)
        for relay in relays:
            relay.resume()
        assert guest.process.wait(120) == 0
        assert [(each.root / "unsent").read_bytes() == b"x" * 300_000 for each in servers] == [1, 1]
        assert "Failed unmounting" not in guest.console


def test_a_shutdown_ends_though_the_server_has_gone(world):
    disk, _, relays = world
    with Guest(disk) as guest:
        assert guest.await_boot() == "running"
        try:
            begin_writing(guest, relays)
            guest.power_off()
            assert guest.process.wait(300) == 0
        finally:
            for relay in relays:
                relay.reset()
                relay.resume()


def test_a_boot_finishes_with_the_server_off(world):
    disk, _, relays = world
    for relay in relays:
        relay.black_hole()
    try:
        with Guest(disk) as guest:
            assert guest.await_boot() == "degraded"
            assert guest.run("systemctl is-active multi-user.target") == "active\n"
            assert guest.mounts() == {}
    finally:
        for relay in relays:
            relay.resume()
