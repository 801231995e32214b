"""Real mounts, made by the installed commands."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.processes import spawn, stop, wait_until


def command(name):
    return str(Path(sys.executable).parent / name)


def is_mounted(path):
    """Asks the kernel's table, never the mount, which may hang."""
    lines = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    return any(line.split()[4] == str(path) for line in lines)


class Mount:
    """A daemon in the foreground, mounted at `path`. A context manager.

    Leaving it fails if the daemon logged a traceback or did not end with the unmount.
    """

    def __init__(self, program, source, *options, arguments=(), prefix=(), env=None):
        self.path = Path(tempfile.mkdtemp(prefix="mount-"))
        self._log = self.path.with_suffix(".log")
        self._env = env
        self._command = [*prefix, command(program), source, self.path, "-f", *arguments]
        if options:
            self._command += ["-o", ",".join(options)]

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def __enter__(self):
        with self._log.open("wb") as log:
            self.process = spawn(self._command, stdout=log, stderr=log, env=self._env)
        try:
            wait_until(lambda: is_mounted(self.path) or self.process.poll() is not None, "a mount")
            assert is_mounted(self.path), self.log
        except BaseException:
            self._clean_up()
            raise
        return self

    def unmount(self):
        subprocess.run(["umount", "-c", "-l", self.path], check=True, timeout=30)
        return self.process.wait(timeout=30)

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
    login = f"credentials={samba.credentials}"
    return Mount("smbfuse", source or samba.source, login, *options, **keywords)


def mount_9p(server, *options, address=None, **keywords):
    """`server` has `address`, and in `options` what a mount of it needs (aname, credentials)."""
    return Mount("9pmount", address or server.address, *server.options, *options, **keywords)
