"""Each client, freshly mounted with its default options. All expect SMB on port 445 of `host`."""

import contextlib
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests.bench.kernel import Guest, guest
from tests.support.mounts import command, is_mounted
from tests.support.ninep_servers import diod_command
from tests.support.processes import need, spawn, stop, wait_until
from tests.support.samba import PASSWORD, USER
from tests.support.sshd import Sshd

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
NINEP_PORT, SSH_PORT = 564, 22


class Target(NamedTuple):
    host: str
    disk: Path
    # An empty folder for the client's own files.
    home: Path
    options: tuple[str, ...] = ()
    # Runs a command in the network from which `host` is reached.
    prefix: tuple[str, ...] = ()


class Mounted(NamedTuple):
    root: Path | None
    # The daemon, where the client is one process.
    pid: int | None = None
    seconds_to_mount: float | None = None
    environment: dict | None = None
    # Where the mount is, if not here.
    guest: Guest | None = None
    # Follows each command, and waits until the server has everything.
    ending: str = ""


@contextlib.contextmanager
def _daemon(target, words, **options):
    """`words` is given the mount point."""
    point = target.home / "mount"
    point.mkdir()
    environment = os.environ | {"HOME": str(target.home), "PASSWD": PASSWORD}
    began = time.monotonic()
    process = spawn(
        [*target.prefix, *words(point)], env=environment | options.get("env", {}), **QUIET
    )
    try:
        wait_until(lambda: is_mounted(point), "the mount")
        yield Mounted(point, process.pid, time.monotonic() - began)
        subprocess.run(["umount", "-c", "-l", point], check=True)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(timeout=options.get("grace", 5))
    finally:
        stop(process)
        subprocess.run(["umount", "-c", "-l", point], check=False, **QUIET)


def smbfuse(target):
    options = ",".join([f"username={USER}", *target.options])
    source = f"//{target.host}/share"
    return _daemon(target, lambda at: [command("smbfuse"), source, at, "-f", "-o", options])


def ninepmount(target):
    address = f"tcp!{target.host}!{NINEP_PORT}"
    options = ",".join([f"aname={target.disk}", *target.options])
    return _daemon(target, lambda at: [command("9pmount"), address, at, "-f", "-o", options])


def with_writeback(client):
    @contextlib.contextmanager
    def mount(target):
        # On a real disk, as a user's would be.
        with tempfile.TemporaryDirectory(dir="/var/tmp") as journal:
            options = (*target.options, "writeback", f"writeback_dir={journal}")
            with client(target._replace(options=options)) as mounted:
                yield mounted._replace(ending=f" && {command('smbfuse')} sync {mounted.root}")

    return mount


@contextlib.contextmanager
def ninepmount_over_ssh(target):
    diod = diod_command(target.home, "--rfdno=0", "--wfdno=1", "-e", target.disk)
    with Sshd(SSH_PORT) as sshd:
        words = [command("9pmount"), sshd.address(diod, target.host), "-fa", target.disk]
        with _daemon(target, lambda at: [*words[:2], at, *words[2:]]) as mounted:
            yield mounted


@contextlib.contextmanager
def sshfs(target):
    with Sshd(SSH_PORT) as sshd:
        words = [need("sshfs"), "-f", "-F", sshd.home / "config", f"{target.host}:{target.disk}"]
        with _daemon(target, lambda at: [*words, at]) as mounted:
            # It mounts before it has logged in.
            subprocess.run(["stat", mounted.root / "big"], check=True, timeout=60, **QUIET)
            yield mounted


def port_of(client):
    if client in OVER_SSH:
        return SSH_PORT
    return NINEP_PORT if client.startswith("9pmount") else 445


@functools.cache
def _obscured_password():
    """It differs each time, and rclone names its cache after it."""
    return subprocess.check_output([need("rclone"), "obscure", PASSWORD], text=True).strip()


def rclone(target):
    remote = f":smb,host={target.host},user={USER},pass={_obscured_password()}:share"
    return _daemon(target, lambda at: ["rclone", "mount", remote, at, *target.options])


@contextlib.contextmanager
def smbnetfs(target):
    settings = target.home / ".smb"
    settings.mkdir()
    (settings / "smb.conf").touch()
    (settings / "smbnetfs.conf").touch(0o600)
    (settings / "smbnetfs.conf").write_text(f'auth "{USER}" "{PASSWORD}"\n')
    with _daemon(target, lambda at: [need("smbnetfs"), "-f", at], grace=0) as mounted:
        root = mounted.root / target.host / "share"
        # It logs in on first use, which the other clients do before the clock starts.
        subprocess.run(["stat", root / "big"], check=True, timeout=60, **QUIET)
        yield Mounted(root)


@contextlib.contextmanager
def gvfs(target):
    bus = f"unix:path={target.home}/bus"
    environment = {"DBUS_SESSION_BUS_ADDRESS": bus, "XDG_RUNTIME_DIR": str(target.home)}
    script = (
        f"{need('dbus-daemon')} --session --address={bus} & "
        f"until [ -S {target.home}/bus ]; do sleep 0.01; done; "
        '/usr/libexec/gvfsd --no-fuse & sleep 0.2; /usr/libexec/gvfsd-fuse "$0" -f'
    )
    with _daemon(target, lambda at: ["sh", "-c", script, at], env=environment, grace=0) as mounted:
        subprocess.run(
            [need("gio"), "mount", f"smb://WORKGROUP;{USER}@{target.host}/share"],
            input=f"{PASSWORD}\n".encode(),
            env=os.environ | environment,
            check=True,
            timeout=60,
            **QUIET,
        )
        yield Mounted(wait_until(lambda: next(mounted.root.iterdir(), None), "gvfs to show it"))


@contextlib.contextmanager
def smbclient(target):
    client = f"{need('smbclient')} -s /dev/null //{target.host}/share -U {USER}"
    yield Mounted(target.home, environment={"CLIENT": client, "PASSWD": PASSWORD})


@contextlib.contextmanager
def cifs(target):
    with guest(target) as booted:
        yield Mounted(None, guest=booted)


def with_nobrl(client):
    return lambda target: client(target._replace(options=(*target.options, "nobrl")))


KERNEL = "cifs"
LOCAL_LOCKS = {"smbfuse nobrl": with_nobrl(smbfuse), "cifs nobrl": with_nobrl(cifs)}
WRITEBACK = {
    "smbfuse writeback": with_writeback(smbfuse),
    "9pmount writeback": with_writeback(ninepmount),
}
OVER_SSH = {"9pmount ssh": ninepmount_over_ssh, "sshfs": sshfs}
OURS = {"smbfuse": smbfuse, "9pmount": ninepmount, "9pmount ssh": ninepmount_over_ssh} | WRITEBACK
PEERS = {"rclone": rclone, "smbnetfs": smbnetfs, "gvfs": gvfs}
ALL = OURS | OVER_SSH | {KERNEL: cifs} | PEERS | {"smbclient": smbclient} | LOCAL_LOCKS
