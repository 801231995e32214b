"""An office's Samba, with real ACLs, snapshots and three accounts, and Samba's own tools for it."""

import contextlib
import itertools
import os
import re
import shutil
import subprocess

from tests.support.processes import need
from tests.support.relay import Relay
from tests.support.samba import PASSWORD, Samba

# Accounts that every machine has. The mounts log in as the first.
ME, COLLEAGUE, OUTSIDER = "daemon", "bin", "sys"
PRIVATE = {f"OFFICE\\{ME}:ALLOWED/0x0/FULL", f"OFFICE\\{COLLEAGUE}:ALLOWED/0x0/FULL"}


class Office(Samba):
    def __init__(self, settings=None, share_settings=None, **keywords):
        usual = {
            "netbios name": "OFFICE", "server min protocol": "NT1", "smbd:sharedelay": 1000,
        }  # fmt: skip
        share = {"vfs objects": "acl_xattr shadow_copy2"}
        super().__init__(
            usual | (settings or {}), share | (share_settings or {}), user=ME, **keywords
        )
        self.snapshots = self.home / "snapshots"
        self.snapshots.mkdir()
        with self.config.open("a") as config:
            config.write(f"shadow:mountpoint = {self.root}\nshadow:snapdir = {self.snapshots}\n")
        for user in (COLLEAGUE, OUTSIDER):
            self.set_password(PASSWORD, user)
        self._numbers = itertools.count()

    def __enter__(self):
        # smbcacls knows no other port than 445, so each server has an address of its own for that.
        address = f"127.{self.port >> 8}.{self.port & 255}.1"
        self._relay = Relay(self.port, host=address, port=445).__enter__()
        return super().__enter__()

    def __exit__(self, *failure):
        self._relay.__exit__()
        super().__exit__(*failure)

    def _as(self, user, program, *words):
        login = ["-s", self.config, "-U", f"{user}%{PASSWORD}"]
        words = [need(program), *login, f"//{self._relay.host}/share", *words]
        return subprocess.run(words, capture_output=True, text=True, timeout=60)

    def smbcacls(self, path, *words, user=ME):
        done = self._as(user, "smbcacls", f"/{path}", *words)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def acl(self, path, user=ME):
        lines = self.smbcacls(path, user=user).splitlines()
        return {line.removeprefix("ACL:") for line in lines if line.startswith("ACL:")}

    def set_acl(self, path, entries=PRIVATE, user=ME):
        self.smbcacls(path, "-S", ",".join(f"ACL:{each}" for each in sorted(entries)), user=user)

    def smbclient(self, user, commands):
        """Whether the commands succeed."""
        done = self._as(user, "smbclient", "-c", commands)
        return done.returncode == 0 and "NT_STATUS" not in done.stdout

    @contextlib.contextmanager
    def holding_open(self, path):
        """The colleague's smbclient has the file open, and does not share the right to delete."""
        login = "-s", self.config, "-U", f"{COLLEAGUE}%{PASSWORD}"
        words = ["stdbuf", "-oL", need("smbclient"), *login, f"//{self._relay.host}/share"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(words, text=True, **pipes) as client:
            print(f"open {path}", file=client.stdin, flush=True)
            assert any("fnum" in line for line in client.stdout)
            yield

    def new_folder(self, marks_inherited=True):
        """Makes a folder whose files everyone may change, and returns its name."""
        (folder := self.root / f"desk{next(self._numbers)}").mkdir()
        shutil.chown(folder, ME, ME)

        entries = f"ACL:Everyone:ALLOWED/OI|CI/FULL,ACL:OFFICE\\{ME}:ALLOWED/OI|CI/FULL"
        self.smbcacls(folder.name, "-S", entries)
        if marks_inherited:
            self.mark_inherited(folder.name)
        return folder.name

    def mark_inherited(self, folder):
        """Have the entries that its new files inherit marked as such, as on Windows."""
        descriptor = self.smbcacls(folder, "--sddl").strip()
        self.smbcacls(folder, "--sddl", "-S", re.sub(r"D:\w*", "D:ARAI", descriptor, count=1))

    def put(self, path, text="old\n", user=ME):
        (local := self.home / f"put{next(self._numbers)}").write_text(text)
        assert self.smbclient(user, f'put {local} "{path}"')

    def take_snapshot(self, name):
        """`name` is such as @GMT-2024.01.31-12.00.00."""
        subprocess.run(["cp", "-a", self.root, self.snapshots / name], check=True)
        for top, folders, files in os.walk(self.root):
            for each in (os.path.join(top, name) for name in folders + files):
                copy = self.snapshots / name / os.path.relpath(each, self.root)
                if "security.NTACL" in os.listxattr(each, follow_symlinks=False):
                    os.setxattr(copy, "security.NTACL", os.getxattr(each, "security.NTACL"))
