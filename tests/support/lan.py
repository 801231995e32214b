"""A LAN of network namespaces, with real smbd, nmbd, avahi-daemon and wsdd on its hosts."""

import contextlib
import ctypes
import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

from tests.support.isolation import CLONE_NEWNET
from tests.support.processes import need, spawn, stop, wait_until
from tests.support.samba import Samba

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Host:
    """Has its own network, host name and /run. `prefix` runs a command there."""

    def __init__(self, name, address, cleanup):
        self.name, self.address, self._cleanup = name, address, cleanup
        self.home = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="host-")))
        self.home.chmod(0o755)
        script = "mount -t tmpfs none /run && mkdir /run/samba"
        script += f" && hostname {name} && touch {self.home}/ready && exec sleep infinity"
        self.pid = self._keep(spawn(["unshare", "-nmu", "sh", "-c", script])).pid
        wait_until((self.home / "ready").exists, f"the host {name}")
        # For a mount, which the tests must be able to see.
        self.network_prefix = ["nsenter", "-t", str(self.pid), "-n", "-u"]
        self.prefix = [*self.network_prefix, "-m"]
        self.run("ip", "link", "set", "lo", "up")

    def _keep(self, process):
        self._cleanup.callback(stop, process)
        return process

    def run(self, *command, check=True):
        words = [*self.prefix, *map(str, command)]
        return subprocess.run(words, check=check, capture_output=True, text=True, timeout=60)

    def start(self, *command):
        return self._keep(spawn([*self.prefix, *command], **QUIET))

    @contextlib.contextmanager
    def network(self):
        """Sockets that this thread opens meanwhile belong to the host."""
        setns = ctypes.CDLL(None).setns
        here = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        there = os.open(f"/proc/{self.pid}/ns/net", os.O_RDONLY)
        try:
            assert setns(there, CLONE_NEWNET) == 0
            yield
        finally:
            assert setns(here, CLONE_NEWNET) == 0
            os.close(here)
            os.close(there)

    def start_samba(self, settings=None, *, port=445, **keywords):
        common = {"netbios name": self.name, "interfaces": "eth0", "map to guest": "bad user"}
        settings = common | (settings or {})
        self.samba = Samba(settings, host=self.address, port=port, prefix=self.prefix, **keywords)
        with self.network():
            return self._cleanup.enter_context(self.samba)

    def start_nmbd(self):
        return self.start(need("nmbd"), "-F", "--no-process-group", "-s", self.samba.config)

    def start_avahi(self, title, port=445):
        services = self.home / "services"
        services.mkdir()
        (services / "smb.service").write_text(
            f"<service-group><name>{title}</name>"
            f"<service><type>_smb._tcp</type><port>{port}</port></service></service-group>"
        )
        self.run("mount", "--bind", services, "/etc/avahi/services")
        config = self.home / "avahi.conf"
        config.write_text("[server]\nenable-dbus=no\n")
        options = "--no-drop-root", "--no-chroot", "--no-rlimits"
        return self.start(need("avahi-daemon"), "-f", config, *options)

    def start_wsdd(self, workgroup):
        if shutil.which("wsdd"):
            return self.start("wsdd", "-i", "eth0", "-n", self.name, "-w", workgroup)
        # It takes its identity from the machine's, which each host must have of its own.
        (self.home / "machine-id").write_text(uuid.uuid4().hex + "\n")
        script = "mount -t tmpfs none /etc && cp machine-id /etc && exec $0 $@"
        names = "-H", self.name, "-N", self.name.upper(), "-G", workgroup
        responder = need("wsdd2"), "-4", "-w", "-i", "eth0", *names
        return self.start("sh", "-c", f"cd {self.home} && {script}", *responder)


class Lan(contextlib.ExitStack):
    """Hosts on one bridge, which has no way out. The system's resolver knows only `hosts_file`."""

    BROADCAST = "10.77.0.255"

    def __enter__(self):
        self._count = 0
        etc = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="etc-")))
        self.hosts_file = etc / "hosts"
        for name, text in ("hosts", "127.0.0.1 localhost\n"), ("nsswitch.conf", "hosts: files\n"):
            (etc / name).write_text(text)
            subprocess.run(["mount", "--bind", etc / name, f"/etc/{name}"], check=True)
            self.callback(subprocess.run, ["umount", f"/etc/{name}"], check=True)
        self._switch = Host("switch", None, self)
        self._switch.run("ip", "link", "add", "lan", "type", "bridge", "mcast_snooping", "0")
        self._switch.run("ip", "link", "set", "lan", "up")
        return self

    def add(self, name):
        self._count += 1
        host, port = Host(name, f"10.77.0.{self._count}", self), f"port{self._count}"
        # Without duplicate detection, IPv6 is usable at once.
        host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad", check=False)
        peer = "peer", "name", "eth0", "netns", host.pid
        self._switch.run("ip", "link", "add", port, "type", "veth", *peer)
        self._switch.run("ip", "link", "set", port, "master", "lan", "up")
        host.run("ip", "address", "add", f"{host.address}/24", "brd", "+", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
        return host
