"""Starts daemons from a fork server that has already imported them.

The imports take most of the time that a daemon needs to start, and the suite starts hundreds.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

# A variable by which a test shortens the time for which `diskcache` distrusts a new file.
RACY_SECONDS = "TEST_RACY_SECONDS"
_PRELOADED = (
    "cli.main", "cli.daemon", "cli.fstab", "cli.mount_line", "cli.settings", "cli.smb_settings",
    "cli.ninep_settings", "backends.browse.single", "backends.smb1.connect", "backends.ninep",
    "backends.writeback.opening", "cli.journals", "cli.sync_server", "backends.diskcache.opening",
    "cli.layers", "cli.pending_server", "cli.offline_server", "backends.offline.opening",
    "backends.background_connect",
)  # fmt: skip
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload([__name__, "spnego", *(f"smbfuse.{name}" for name in _PRELOADED)])
# An exit status can be read only once, and any start reads those of all earlier processes.
_lock = threading.Lock()


def may_fork(env):
    """Not for a test of the commands, nor for a soak, which measures memory. And a forked process
    would not heed variables such as LD_PRELOAD."""
    test = os.environ.get("PYTEST_CURRENT_TEST", "")
    changed = {name for name, _ in (env or {}).items() - os.environ.items()}
    is_usual = changed <= {"XDG_STATE_HOME", "XDG_CACHE_HOME", RACY_SECONDS}
    is_plain_test = test.startswith(("tests/mount/", "tests/backends/", "tests/notify/"))
    return is_usual and (is_plain_test or RACY_SECONDS in changed)


def _run(words, log, env):
    from smbfuse.backends.diskcache import validity
    from smbfuse.cli import main

    os.setsid()
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.close(output)
    os.environ.clear()
    os.environ.update(env)
    if RACY_SECONDS in env:
        validity.RACY_NANOSECONDS = int(float(env[RACY_SECONDS]) * 1e9)
    sys.argv = words
    sys.exit(main.smbfuse() if words[0].endswith("smbfuse") else main.ninepmount())


class Forked:
    """A daemon that writes to the file `log`, with as much of `Popen` as tests use."""

    def __init__(self, words, log, env=None):
        self.args = [str(word) for word in words]
        arguments = self.args, str(log), dict(env or os.environ)
        self._process = _context.Process(target=_run, args=arguments)
        with _lock:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _lock:
            return self._process.exitcode

    def wait(self, timeout):
        deadline = time.monotonic() + timeout
        while (status := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.005)
        return status

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
