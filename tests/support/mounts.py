"""Real mounts, made by the installed commands."""

import contextlib
import ctypes
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from smbfuse.cli import control, status_socket
from smbfuse.mountinfo import mounted_at
from tests.support.forked import Forked, may_fork
from tests.support.processes import spawn, stop, wait_until

_REMOUNT = 32


def command(name):
    return str(Path(sys.executable).parent / name)


def is_mounted(path):
    """Asks the kernel's table, never the mount, which may hang."""
    lines = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    return any(line.split()[4] == str(path) for line in lines)


def status_of(path):
    """What `smbfuse status --json` says of the mount that holds `path`."""
    point = next(each for each in (path, *path.parents) if is_mounted(str(each)))
    said = subprocess.check_output([command("smbfuse"), "status", "--json", str(point)])
    return json.loads(said)[0]


class Mount:
    """A daemon in the foreground, mounted at `path`. A context manager.

    Leaving it fails if the daemon logged a traceback or did not end with the unmount.
    """

    def __init__(self, program, source, *options, arguments=(), prefix=(), env=None):
        self._forks = not prefix and may_fork(env)
        self.path = Path(tempfile.mkdtemp(prefix="mount-"))
        # Where the server's folder shows. On a mount of a whole host, that is below `path`.
        self.root = self.path
        self._log = self.path.with_suffix(".log")
        self._env = env
        self.revive_server = lambda: None
        self._command = [*prefix, command(program), source, self.path, "-f", *arguments]
        if options:
            self._command += ["-o", ",".join(options)]

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def __enter__(self):
        try:
            self._start()
            assert is_mounted(self.path), self.log
        except BaseException:
            self._clean_up()
            raise
        return self

    def _start(self):
        with self._log.open("wb") as log:
            if self._forks:
                self.process = Forked(self._command, self._log, self._env)
            else:
                self.process = spawn(self._command, stdout=log, stderr=log, env=self._env)
        wait_until(lambda: is_mounted(self.path) or self.process.poll() is not None, "a mount")

    def is_running(self):
        return hasattr(self, "process") and self.process.poll() is None

    def unmount(self):
        subprocess.run(["umount", "-c", "-l", self.path], check=True, timeout=30)
        return self.process.wait(timeout=30)

    def kill_and_remount(self):
        stop(self.process)
        subprocess.run(["umount", "-c", "-l", self.path], check=True, timeout=30)
        assert "Traceback" not in self.log, self.log
        self._start()
        # The kill resets the connection, and that sometimes crashes diod.
        if not is_mounted(self.path) and self.revive_server() is not None:
            self._start()
        assert is_mounted(self.path), self.log
        wait_until(self._answers, "the daemon to listen")

    def remount(self):
        assert self.unmount() == 0 and "Traceback" not in self.log, self.log
        self.__enter__()

    def _answers(self):
        """The socket of a daemon that was killed can outlive it by a moment."""
        with contextlib.suppress(ConnectionError):
            return self.status()

    def make_the_kernel_forget(self):
        """A remount drops its unused entries, and unlike drop_caches no other mount's."""
        flags = _REMOUNT | os.ST_NOSUID | os.ST_NODEV
        assert ctypes.CDLL(None).mount(None, bytes(self.path), None, flags, None) == 0
        # Other requests overtake a FORGET.
        time.sleep(0.2)

    def again_on(self, path):
        words = [path if word == self.path else word for word in self._command]
        return subprocess.run(words, capture_output=True, text=True, timeout=60, env=self._env)

    def run(self, subcommand, *arguments, seconds=120):
        words = [command("smbfuse"), subcommand, self.path, *arguments]
        return subprocess.run(words, capture_output=True, text=True, timeout=seconds, env=self._env)

    def start(self, subcommand):
        return spawn([command("smbfuse"), subcommand, self.path], env=self._env)

    def run_for_all(self, *arguments):
        """A command that names no mount, and so meets this one's journal only by looking."""
        words = [command("smbfuse"), *arguments]
        # Other mounts are hidden from it.
        script = (
            "grep ' fuse\\.' /proc/self/mounts | cut -d' ' -f2 | xargs -r umount -cl; exec \"$@\""
        )
        return subprocess.run(
            ["unshare", "-m", "sh", "-c", script, "-", *words],
            capture_output=True, text=True, timeout=60, env=self._env,
        )  # fmt: skip

    def remount_with(self, *options):
        """After its daemon has ended, and with the same journals."""
        usual, self._command = self._command, [*self._command, "-o", ",".join(options)]
        try:
            return self.__enter__()
        finally:
            self._command = usual

    def status(self):
        return status_socket.ask(mounted_at(str(self.path)))

    def ask(self, command, **arguments):
        """As the commands that `control` serves, which take long to start."""
        return control.request(mounted_at(str(self.path)), command, **arguments)

    def sync(self):
        """As `smbfuse sync`, which takes long to start. Returns the refusals and the conflicts."""
        wait_until(self.status, "the daemon to listen")
        with status_socket.connected(mounted_at(str(self.path)), status_socket.SYNC) as daemon:
            daemon.connection.settimeout(200)
            with daemon.connection.makefile("rwb") as line:
                while "refusals" not in (message := json.loads(line.readline())):
                    assert "error" not in message, message
                told = [number for number, _, _ in message["conflicts"]]
                line.write(json.dumps({"told": told, "saved": []}).encode() + b"\n")
                line.flush()
                line.readline()
        refused = [f"{each['path']}: {each['reason']}" for each in message["refusals"]]
        return refused + [f"{path}: {text}" for _, path, text in message["conflicts"]]

    def __exit__(self, failure, *_):
        try:
            if failure is None and is_mounted(self.path):
                assert self.unmount() == 0, self.log
            assert failure or "Traceback" not in self.log
        finally:
            self._clean_up()

    def _clean_up(self):
        stop(self.process)
        sys.stderr.write(self.log[-8000:])
        if is_mounted(self.path):
            subprocess.run(["umount", "-c", "-l", self.path], check=False, timeout=30)
        self._log.unlink()
        with contextlib.suppress(OSError):
            os.rmdir(self.path)


def mount_smb(samba, *options, source=None, **keywords):
    login = getattr(samba, "login", f"credentials={samba.credentials}")
    return Mount("smbfuse", source or samba.source, login, *options, **keywords)


def mount_9p(server, *options, address=None, **keywords):
    """`server` has `address`, and in `options` what a mount of it needs (aname, credentials)."""
    return Mount("9pmount", address or server.address, *server.options, *options, **keywords)
