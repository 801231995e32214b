"""Starting and ending the servers that tests need."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path


def need(program):
    """The path of a program. A missing server fails the run; it does not skip."""
    path = shutil.which(program)
    if path is None:
        raise RuntimeError(f"{program} is not installed; scripts/test installs it")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=20, pause=0.02):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(pause)
    return result


def listening(port, host="127.0.0.1"):
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError:
        return False
    return True


def spawn(command, **options):
    """Start a process in a group of its own, which `stop` ends whole."""
    options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.Popen([str(word) for word in command], start_new_session=True, **options)


def start_server(command, log, port, host="127.0.0.1"):
    """Returns once it listens. If it ends first, the error holds what it said."""
    with log.open("wb") as output:
        process = spawn(command, stdout=output, stderr=output)
    try:
        wait_until(lambda: process.poll() is not None or listening(port, host), f"{log} to listen")
        if process.poll() is not None:
            said = log.read_text(errors="replace").strip()[-500:]
            raise RuntimeError(f"a server ended as it started: {said}")
    except BaseException:
        stop(process)
        raise
    return process


def wait_until_blocked(process):
    """For a process that has said that its next call is the one which will wait."""
    stat = Path(f"/proc/{process.pid}/stat")
    wait_until(lambda: stat.read_text().rpartition(") ")[2][0] in "SD", "the call to block")


def has_ended(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    return True


def stop(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait(timeout=20)
