"""Other processes: the helpers that we start, and the programs that call us."""

import os
import subprocess
import sys
from collections.abc import Sequence


def start_helper(script: str, shared: Sequence[int], *arguments: str) -> subprocess.Popen[bytes]:
    """Run a script of this package. It shares nothing but these descriptors, whose numbers are
    its first arguments."""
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
    """The kernel's short name for it, if it is in sight."""
    try:
        with open(f"/proc/{pid}/comm", errors="replace") as name:
            return name.read().rstrip("\n")
    except OSError:
        return None
