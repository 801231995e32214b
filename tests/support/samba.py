"""A throwaway Samba on loopback."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.processes import free_port, need, start_server, stop

# An account that every machine has, so that the tests add none.
USER = "root"
PASSWORD = "s3cret-Pw"


class Samba:
    """Serves the folder `root` as `share`. A context manager.

    `settings` extend [global], `share_settings` extend [share], and `shares` maps more share
    names to their settings. `prefix` goes before the command, as `ip netns exec` does.
    """

    def __init__(
        self, settings=None, share_settings=None, shares=None, *,
        host="127.0.0.1", port=None, prefix=(), password=PASSWORD, parent=None,
    ):  # fmt: skip
        self.host, self.port, self.prefix = host, port or free_port(), list(prefix)
        self.user, self.password = USER, password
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
        self.credentials.write_text(f"username={USER}\npassword={password}\n")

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

    def set_password(self, password):
        subprocess.run(
            [need("smbpasswd"), "-c", self.config, "-s", "-a", USER],
            input=f"{password}\n{password}\n".encode(),
            check=True,
            capture_output=True,
        )

    def start(self):
        (self.home / "pid" / "smbd.pid").unlink(missing_ok=True)
        command = [*self.prefix, need("smbd"), "-F", "--no-process-group", "-s", self.config]
        self.process = start_server(command, self.home / "output", self.port, self.host)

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
