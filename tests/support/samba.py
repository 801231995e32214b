"""A throwaway Samba on loopback."""

import os
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.processes import free_port, need, start_server, stop

# An account that every machine has, so that the tests add none.
USER = "root"
PASSWORD = "s3cret-Pw"
# What scripts/lib/servers.sh has built.
SERVERS = Path(sys.prefix) / "servers"


class Samba:
    """Serves the folder `root` as `share`. A context manager.

    `settings` extend [global], `share_settings` extend [share], and `shares` maps more share
    names to their settings. `prefix` goes before the command, as `ip netns exec` does.
    """

    def __init__(
        self, settings=None, share_settings=None, shares=None, *,
        host="127.0.0.1", port=None, prefix=(), password=PASSWORD, parent=None, user=USER,
    ):  # fmt: skip
        self.host, self.port, self.prefix = host, port or free_port(), list(prefix)
        # Where smbd itself listens, if `port` comes to be a relay's.
        self.own_port = self.port
        self.user, self.password = user, password
        self.home = Path(tempfile.mkdtemp(prefix="samba-", dir=parent))
        self.home.chmod(0o755)
        self.root = self.home / "share"
        self.root.mkdir()
        self.root.chmod(0o777)
        self.config = self.home / "smb.conf"
        self.process = None
        share = {"path": self.root, "read only": "no", **(share_settings or {})}
        sections = {"global": self._globals() | (settings or {}), "share": share, **(shares or {})}
        self.config.write_text(
            "".join(
                f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in section.items())
                for name, section in sections.items()
            )
        )
        self.set_password(password)
        self.credentials = self.home / "credentials"
        self.credentials.touch(0o600)
        self.credentials.write_text(f"username={user}\npassword={password}\n")

    def _globals(self):
        folders = {}
        for key in ("private dir", "lock directory", "state directory", "cache directory",
                    "pid directory", "ncalrpc dir"):  # fmt: skip
            folders[key] = self.home / key.split()[0]
            folders[key].mkdir()
        return folders | {
            "server role": "standalone server",
            "smb ports": self.port,
            "interfaces": self.host,
            "bind interfaces only": "yes",
            "log file": self.home / "log",
            "load printers": "no",
            "disable spoolss": "yes",
            "printcap name": "/dev/null",
            "multicast dns register": "no",
        }

    @property
    def source(self):
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"//{host}:{self.port}/share"

    def set_password(self, password, user=None):
        subprocess.run(
            [need("smbpasswd"), "-c", self.config, "-s", "-a", user or self.user],
            input=f"{password}\n{password}\n".encode(),
            check=True,
            capture_output=True,
        )

    def start(self):
        (self.home / "pid" / "smbd.pid").unlink(missing_ok=True)
        command = [*self.prefix, need("smbd"), "-F", "--no-process-group", "-s", self.config]
        self.process = start_server(command, self.home / "output", self.own_port, self.host)

    def kill(self):
        if self.process:
            stop(self.process)
            self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.home, ignore_errors=True)


class NewSamba(Samba):
    """Samba 4.22: this machine's own, or Debian 13's in a chroot that sees only its home."""

    _ENTER = """
        mount -t tmpfs tmpfs "$0/tmp"; mount -t tmpfs tmpfs "$0/run"; mount -t tmpfs tmpfs "$0/var"
        mount -t tmpfs tmpfs "$0/etc"; cp /etc/passwd /etc/group "$0/etc"
        mount --rbind /dev "$0/dev"; mount -t proc proc "$0/proc"
        mkdir -p "$0$1" "$0/var/log/samba" "$0/run/samba"; mount --bind "$1" "$0$1"
        shift; exec chroot "$0" "$@"
    """

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        if b" 4.22" not in subprocess.check_output([need("smbd"), "-V"]):
            root = SERVERS / "samba-4.22"
            need(str(root / "usr/sbin/smbd"))
            # A copy of the mount table would keep the mounts of the moment alive.
            detach = "grep ' fuse\\.' /proc/self/mounts | cut -d' ' -f2 | xargs -r umount -cl;"
            self.prefix = ["unshare", "-m", "sh", "-ec", detach + self._ENTER, root, self.home]


class Nas(Samba):
    """Set up as NAS boxes do, with a login that is not root. `bin` is its recycle bin."""

    # A default ACL of three entries that each allow everything: it overrides the umask.
    _OPEN_TO_ALL = struct.pack("<I" + "HHi" * 3, 2, 0x01, 7, -1, 0x04, 7, -1, 0x20, 7, -1)

    def __init__(self, share_settings=None, settings=None, **keywords):
        usual = {
            "vfs objects": "catia fruit streams_xattr acl_xattr recycle",
            "acl_xattr:ignore system acls": "no",
            "recycle:repository": "#recycle",
            "recycle:keeptree": "yes",
            "recycle:versions": "yes",
        }
        super().__init__(settings, usual | (share_settings or {}), user="daemon", **keywords)
        self.bin = self.root / "#recycle"
        os.setxattr(self.root, "system.posix_acl_default", self._OPEN_TO_ALL)
