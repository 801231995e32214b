"""A Debian with systemd and our package, in an emulated machine."""

import contextlib
import platform
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from tests.support.processes import need, spawn, stop, wait_until
from tests.system.roots import SYSTEMS, running, scratch_copy, within

# This machine's loopback, as the guest sees it.
HOST = "10.0.2.2"
_PATIENCE = 400
_FILES = {
    "systemd/system/shell.service": """
        [Unit]
        DefaultDependencies=no
        [Service]
        ExecStart=/bin/sh -c 'stty raw -echo; echo READY; cat | sh'
        TTYPath=/dev/ttyS1
        StandardInput=tty
        [Install]
        WantedBy=sysinit.target
    """,
    # It comes late, and is really gone after a stop, as with Wi-Fi or a VPN.
    "systemd/system/link.service": """
        [Unit]
        Wants=network.target
        Before=network.target network-online.target
        After=systemd-udev-settle.service
        Wants=systemd-udev-settle.service
        [Service]
        Type=oneshot
        RemainAfterExit=yes
        ExecStart=sleep 5
        ExecStart=busybox ip address add 10.0.2.15/24 dev eth0
        ExecStart=busybox ip link set eth0 up
        ExecStop=busybox ip link set eth0 down
        [Install]
        WantedBy=multi-user.target network-online.target
    """,
}


def make_disk(disk, files):
    """`files` go into /etc, readable by root alone."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    with scratch_copy("guest") as root:
        shutil.copy(SYSTEMS / f"{release}.deb", root / "smbfuse.deb")
        for name, text in (_FILES | files).items():
            (root / "etc" / name).write_text(text)
            (root / "etc" / name).chmod(0o644 if name in _FILES else 0o600)
        with running(root):
            within(root, "dpkg -i /smbfuse.deb; systemctl enable shell link")
        subprocess.run(["mkfs.ext4", "-q", "-d", root, disk, "2G"], check=True)


class Guest(contextlib.ExitStack):
    """Boots `disk`, which stays as it is."""

    def __init__(self, disk):
        super().__init__()
        self._disk = disk

    def __enter__(self):
        self._home = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.process = spawn(self._qemu())
        self.callback(lambda: print(self.console[-20_000:]))
        self.callback(stop, self.process)
        line = self.enter_context(socket.socket(socket.AF_UNIX))
        wait_until(lambda: line.connect_ex(str(self._home / "shell")) == 0, "QEMU")
        line.settimeout(_PATIENCE)
        self._line = line
        self._read_until(b"READY\n")
        return self

    def _qemu(self):
        boot = SYSTEMS / "guest/boot"
        options = "root=/dev/vda rw console=ttyS0 net.ifnames=0 mitigations=off cryptomgr.notests"
        return (
            need("qemu-system-x86_64"), "-accel", "tcg", "-cpu", "qemu64", "-m", "1024",
            "-nodefaults", "-display", "none", "-snapshot",
            "-kernel", max(boot.glob("vmlinuz-*")), "-initrd", max(boot.glob("initrd.img-*")),
            "-append", f"{options} quiet systemd.journald.forward_to_console=1",
            "-drive", f"file={self._disk},format=raw,if=virtio",
            "-nic", "user,model=virtio-net-pci",
            "-serial", f"file:{self._home}/console",
            "-serial", f"unix:{self._home}/shell,server=on",
        )  # fmt: skip

    @property
    def console(self):
        return (self._home / "console").read_text(errors="replace")

    def _read_until(self, end):
        said = b""
        while not said.endswith(end):
            more = self._line.recv(4096)
            assert more, f"the guest ended after {said!r}"
            said += more
        return said.removesuffix(end).decode(errors="replace")

    def run(self, script):
        self._line.sendall(f"({script}) </dev/null 2>&1 | cat; echo DONE\n".encode())
        return self._read_until(b"DONE\n")

    def await_boot(self):
        return self.run(
            "until [ -S /run/dbus/system_bus_socket ]; do sleep 1; done; "
            "systemctl is-system-running --wait"
        ).strip()

    def mounts(self):
        table = [line.split() for line in self.run("cat /proc/mounts").splitlines()]
        return {fields[1]: fields[2] for fields in table if fields[2].startswith("fuse.")}

    def power_off(self):
        self._line.sendall(b"systemctl poweroff\n")
