"""When a mount is offline, `bg`, dead mounts, suspends and changes of network."""

import contextlib
import errno
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from smbfuse.desktop import sleep
from tests.support.desktop import Bus
from tests.support.mounts import is_mounted, mount_9p, mount_smb
from tests.support.processes import wait_until
from tests.support.relay import Relay
from tests.support.sites import Site


def errno_of(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return error.errno
    return 0


def ip(words):
    subprocess.run(words.split(), check=True)


def test_an_idle_mount_notices_silence_and_the_return_by_itself(new_laptop):
    laptop = new_laptop("hard")
    laptop.cached(file=b"old")
    laptop.relay.black_hole()
    laptop.await_state(True)
    assert "offline" in laptop.run("status", laptop.mount.path, code=32)
    (laptop.top / "new").write_bytes(b"new")
    laptop.given(file=b"theirs")
    laptop.relay.resume()
    laptop.relay.reset()
    wait_until((laptop.disk / "new").exists, "the delivery")
    assert (laptop.top / "file").read_bytes() == b"theirs"


def test_offline_by_choice_sends_nothing_and_outlasts_a_crash(new_laptop):
    laptop = new_laptop("actimeo=600")
    laptop.cached(file=b"old")
    laptop.run("offline", laptop.mount.path)
    sent = laptop.relay.bytes_up()
    (laptop.top / "new").write_bytes(b"new")
    laptop.mount.kill_and_remount()
    laptop.given(file=b"theirs")
    assert (laptop.top / "file").read_bytes() == b"old"
    time.sleep(1.5)
    assert laptop.relay.bytes_up() == sent
    assert "offline by choice" in laptop.run("status", laptop.mount.path, code=32)
    laptop.run("online", laptop.mount.path)
    assert (laptop.top / "file").read_bytes() == b"theirs"
    wait_until((laptop.disk / "new").exists, "the delivery")


def test_a_clean_unmount_ends_the_choice_to_be_offline(laptop):
    laptop.cached(file=b"old")
    laptop.run("offline", laptop.mount.path)
    (laptop.top / "new").write_bytes(b"new")
    laptop.mount.remount()
    wait_until((laptop.disk / "new").exists, "the delivery")


def test_offline_changes_do_not_go_to_another_server_of_that_name(laptop_of):
    laptop = laptop_of("samba")
    laptop.cached(file=b"old")
    laptop.cut()
    laptop.mount.remount()
    (laptop.top / "new").write_bytes(b"new")
    laptop.relay.__exit__()
    with Site("samba") as other, Relay(other.server.port, port=laptop.relay.port):
        wait_until(lambda: laptop.mount.status()["problems"], "the check of the server")
        laptop.mount.ask("unsettled", path="")
        assert (laptop.top / "file").read_bytes() == b"old"
        assert os.listdir(other.disk) == []
    with Relay(laptop.site.server.port, port=laptop.relay.port) as laptop.relay:
        wait_until((laptop.disk / "new").exists, "the delivery")


@contextlib.contextmanager
def far_away(site, *options, name="10.7.7.7"):
    """A mount of a server at an address that the test can take away."""
    site.revive()
    ip("ip address add 10.7.7.7/32 dev lo")
    try:
        with Relay(site.server.port, host="10.7.7.7") as relay:
            state = site.caches / str(relay.port)
            env = os.environ | {"XDG_STATE_HOME": str(state), "XDG_CACHE_HOME": str(state)}
            where = f"{name}:{relay.port}"
            with (
                mount_9p(site.server, *options, address=where, env=env)
                if site.kind == "diod"
                else mount_smb(site.server, *options, source=f"//{where}/share", env=env)
            ) as mount:
                wait_until(mount._answers, "the daemon to listen")
                yield mount, relay
    finally:
        subprocess.run(["ip", "address", "del", "10.7.7.7/32", "dev", "lo"], capture_output=True)


def test_without_a_route_the_mount_is_offline_at_once(relayed):
    with far_away(relayed[0], "offline") as (mount, _):
        ip("ip address del 10.7.7.7/32 dev lo")
        wait_until(lambda: mount.status()["offline"], "the mount to go offline")
        assert "there is no route" in mount.log and "stopped answering" not in mount.log
        ip("ip address add 10.7.7.7/32 dev lo")
        wait_until(lambda: not mount.status()["offline"], "the mount to go online")


def test_a_change_of_network_keeps_a_live_connection_and_drops_a_dead_one(relayed, tmp_path):
    site, hosts = relayed[0], tmp_path / "hosts"
    hosts.write_text("127.0.0.1 localhost\n10.7.7.7 roaming.example\n")
    ip(f"mount --bind {hosts} /etc/hosts")
    try:
        with far_away(site, "timeo=600", name="roaming.example") as (mount, relay):
            ip("ip address add 10.7.7.8/32 dev lo")
            time.sleep(0.5)
            assert mount.status()["connected"] and not mount.status()["reconnects"]
            relay.black_hole()
            hosts.write_text("127.0.0.1 localhost roaming.example\n")
            with Relay(site.server.port, port=relay.port):
                ip("ip address del 10.7.7.8/32 dev lo")
                wait_until(lambda: mount.status()["reconnects"], "a new connection")
                os.statvfs(mount.path)
    finally:
        ip("umount /etc/hosts")


@pytest.mark.load
def test_a_slow_upload_is_no_silence(relayed):
    """9P sends an append whole, so a keep-alive waits behind it for about seven seconds."""
    (site := relayed[0]).revive()
    with site.new_mount("offline") as mount:
        (mount.path / "slow").write_bytes(b"x")
        assert mount.sync() == []
        ip("ip link set lo mtu 1500")
        ip("tc qdisc add dev lo root tbf rate 1mbit burst 3k latency 300ms")
        try:
            with open(mount.path / "slow", "ab") as slow:
                slow.write(bytes(900_000))
            assert mount.sync() == []
        finally:
            ip("tc qdisc del dev lo root")
            ip("ip link set lo mtu 65536")
        assert mount.status()["reconnects"] == 0
        assert (site.disk / "slow").stat().st_size == 900_001


@pytest.mark.parametrize(
    ("kind", "options", "outage"),
    [
        ("samba", (), "black_hole"), ("samba+host", (), "cut"), ("smb1", ("writeback",), "cut"),
        ("diod", ("diskcache",), "cut"), ("drawterm", (), "cut"),
    ],
)  # fmt: skip
def test_bg_mounts_without_the_server_and_works_once_it_appears(kind, options, outage, tmp_path):
    with Site(kind) as site:
        (site.disk / "file").write_bytes(b"data")
        getattr(relay := site.relay(), outage)()
        env = os.environ | {"XDG_CACHE_HOME": str(site.caches)}
        mount = site.mount("bg", *options, relay=relay, env=env)
        folder = mount.root.relative_to(mount.path) / getattr(site.server, "subfolder", "")
        assert errno_of(os.listdir, mount.path) == errno.EHOSTDOWN
        assert errno_of((mount.path / "new").write_bytes, b"") == errno.EHOSTDOWN
        script = f"mount --bind {mount.path} {tmp_path}; echo; read; cat {tmp_path / folder}/file"
        with subprocess.Popen(
            ["unshare", "-m", "bash", "-ec", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as container:
            container.stdout.readline()
            relay.resume()
            relay.reset()
            wait_until(lambda: mount.status()["connected"], "the server")
            assert container.communicate(b"\n", timeout=30)[0] == b"data"
        (mount.path / folder / "dir").mkdir()
        (mount.path / folder / "file").rename(mount.path / folder / "dir/file")
        assert (mount.path / folder / "dir/file").read_bytes() == b"data"


@pytest.mark.parametrize("option", ["bg", "offline"])
def test_a_server_that_refuses_still_fails_the_mount(relayed, option, tmp_path):
    (site := relayed[0]).revive()
    wrongs = ["aname=/absent"] if site.kind == "diod" else ["password=wrong", "prefixpath=absent"]
    for wrong in wrongs:
        mount = site.new_mount(option, wrong)
        done = mount.again_on(tmp_path)
        mount.path.rmdir()
        assert done.returncode == 32 and done.stderr.count("\n") == 1, done
        assert not is_mounted(tmp_path)


def test_a_new_mount_replaces_a_dead_one(relayed, tmp_path):
    relayed[0].revive()
    with relayed[0].new_mount() as mount:
        mount.process.kill()
        mount.process.wait(10)
        (tmp_path / "fstab").write_text(f"{mount._command[1]} {mount.path} smbfs defaults 0 0\n")
        ip(f"mount --bind {tmp_path}/fstab /etc/fstab")
        try:
            assert f"sudo mount {mount.path}" in mount.run("status").stdout
        finally:
            ip("umount /etc/fstab")
        mount.__enter__()
        # For a moment between the two mounts, the bare folder answers.
        wait_until(
            lambda: errno_of(os.statvfs, mount.path) == 0 and is_mounted(mount.path),
            "the new mount",
        )
        with open("/proc/self/mounts") as table:
            assert table.read().count(f" {mount.path} ") == 1


async def test_a_resume_is_noticed_without_logind(monkeypatch, autojump_clock):
    resumes, asleep = [], 0.0
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/absent")
    monkeypatch.setattr(sleep, "_time_asleep", lambda: asleep)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(sleep.SleepWatcher(None, lambda: resumes.append(asleep)).run)
        await trio.sleep(10)
        asleep = 3600.0
        await trio.sleep(10)
        nursery.cancel_scope.cancel()
    assert resumes == [3600.0]


@pytest.mark.parametrize("options", [("hard",), ("offline",)])
def test_a_suspend_is_not_blocked_and_nothing_is_fresh_after_it(relayed, options):
    site, relay = relayed
    site.revive()
    relay.resume()
    (folder := site.disk / f"sleep-{options[0]}").mkdir()
    for name in ("seen", "unseen"):
        (folder / name).write_bytes(b"old")
    with Bus("logind") as bus, ThreadPoolExecutor() as pool:
        env = os.environ | {"DBUS_SYSTEM_BUS_ADDRESS": bus.address}
        with site.new_mount(*options, "actimeo=600", "prefetch=off", relay=relay, env=env) as mount:
            top = mount.path / folder.name
            wait_until(bus.inhibitors, "the inhibitor lock")
            assert (top / "seen").stat().st_size == 3 and not (top / "later").exists()
            relay.black_hole()
            stuck = pool.submit(errno_of, (top / "unseen").read_bytes)
            time.sleep(0.3)
            bus.prepare_for_sleep(True)
            wait_until(lambda: not bus.inhibitors(), "the release of the lock")
            assert stuck.result(1) == errno.EHOSTDOWN
            assert pool.submit(errno_of, (top / "unseen").read_bytes).result(10) == errno.EHOSTDOWN
            (folder / "seen").write_bytes(b"changed")
            (folder / "later").write_bytes(b"")
            relay.resume()
            bus.prepare_for_sleep(False)
            wait_until(lambda: mount.status()["connected"] and bus.inhibitors(), "the resume")
            assert (top / "seen").stat().st_size == 7
            if tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 16):
                assert (top / "later").exists()
