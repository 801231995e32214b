"""One source leads to two servers in turn, as `//nas` does for a laptop on two networks."""

import contextlib
import os

import pytest

from tests.support.checks import contents, small_disk
from tests.support.ninep_servers import diod_command
from tests.support.processes import free_port, start_server, stop, wait_until
from tests.support.samba import Samba
from tests.support.sites import Site
from tests.support.tripwire import Tripwire


@contextlib.contextmanager
def twin(site, folder):
    """The port of a server that offers `folder` under the same name."""
    if site.kind == "samba":
        with Samba(share_settings={"path": folder}) as server:
            yield server.port
        return
    port = free_port()
    words = diod_command(folder.parent, "-l", f"127.0.0.1:{port}", "-e", site.disk)
    script = f'mount --bind {folder} {site.disk} && exec "$@"'
    process = start_server(
        ["unshare", "-m", "sh", "-c", script, "-", *words], folder.parent / "log", port
    )
    try:
        yield port
    finally:
        stop(process)


@contextlib.contextmanager
def led_astray(site, port):
    with Tripwire(site) as wire, site.new_mount("writeback", "actimeo=60", relay=wire) as mount:
        (mount.path / "d").mkdir()
        with wire.outage():
            (mount.path / "d/f").write_bytes(b"data")
            wire.lead_to(port)
        yield wire, mount


@pytest.fixture
def laptop(kind, tmp_path):
    """A mount with one change pending, whose link now leads to the other server."""
    (other := tmp_path / "other").mkdir()
    with Site(kind) as site, twin(site, other) as port, led_astray(site, port) as (wire, mount):
        yield site, wire, mount, other


def test_changes_wait_out_a_reconnect_to_another_server(laptop):
    site, wire, mount, other = laptop
    said = mount.run("sync")
    assert said.returncode == 32 and "writeback_force" in said.stderr
    assert mount.run("status", "--check").returncode == 32
    wire.lead_to(site.server.port)
    assert mount.sync() == []
    assert (contents(site.disk), contents(other)) == ({"d": {"f": b"data"}}, {})


def test_a_journal_waits_for_its_server_while_another_gets_new_work(laptop):
    site, wire, mount, other = laptop
    mount.kill_and_remount()
    assert "1 changes were made for another server" in mount.log and "writeback_force" in mount.log
    (mount.path / "theirs").write_bytes(b"new")
    assert mount.run("sync").returncode == 32
    assert contents(other) == {"theirs": b"new"}
    wire.lead_to(site.server.port)
    mount.kill_and_remount()
    assert mount.run("sync").returncode == 0
    assert (contents(site.disk), contents(other)) == ({"d": {"f": b"data"}}, {"theirs": b"new"})


def test_writeback_force_delivers_it_all_the_same(laptop):
    _, _, mount, other = laptop
    assert mount.unmount() == 0
    mount.remount_with("writeback_force")
    wait_until(lambda: contents(other) == {"d": {"f": b"data"}}, "its delivery")


def test_the_same_tree_at_a_new_address_gets_it(kind):
    with Site(kind) as site, twin(site, site.disk) as port, Tripwire(site) as wire:
        with site.new_mount("writeback", "actimeo=60", relay=wire) as mount:
            (mount.path / "d").mkdir()
            with wire.outage():
                (mount.path / "d/f").write_bytes(b"data")
                assert mount.unmount() == 0
                wire.lead_to(port)
            mount.__enter__()
            assert mount.sync() == []
        assert contents(site.disk) == {"d": {"f": b"data"}}


def test_two_volumes_whose_roots_have_one_id_are_told_apart(kind, tmp_path):
    (other := tmp_path / "other").mkdir()
    with Site(kind) as site, small_disk(site.disk, "2m"), small_disk(other, "3m"):
        assert os.stat(other).st_ino == os.stat(site.disk).st_ino
        (site.disk / "photos").mkdir()
        with twin(site, other) as port, led_astray(site, port) as (_, mount):
            assert mount.sync() and contents(other) == {}
