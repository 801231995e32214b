"""Starts the daemon's helper processes, and finds the name of a program that calls the mount."""

import os
import subprocess
import sys
from collections.abc import Sequence


def start_helper(script: str, shared: Sequence[int], *arguments: str) -> subprocess.Popen[bytes]:
    """Run `script` in a new interpreter that inherits only the descriptors in `shared`.

    The script gets the numbers of those descriptors as its first arguments. It can import only the
    standard library, and has a session of its own, so that Ctrl-C on the daemon's terminal does not
    reach it.
    """
    return subprocess.Popen(
        [sys.executable, "-I", "-S", script, *map(str, shared), *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=shared,
        cwd=os.sep,
        env={key: os.environ[key] for key in ("LD_LIBRARY_PATH",) if key in os.environ},
        start_new_session=True,
    )


def name_of(pid: int) -> str | None:
    """Return the process's command name, or None if our /proc does not show the process."""
    try:
        with open(f"/proc/{pid}/comm", errors="replace") as name:
            return name.read().rstrip("\n")
    except OSError:
        return None
