"""Looks at a mount point without hanging, although the mount on it may be stuck or dead."""

import errno
import os
import shlex
import threading

from smbfuse.mountinfo import mounted_at


def resolve(path: str) -> str:
    """Return the real path. If it already names one of our mounts, that mount is not touched."""
    plain = os.path.abspath(path)
    return plain if mounted_at(plain) else os.path.realpath(path)


def is_dead(path: str) -> bool:
    """Whether the mount's daemon has gone, which makes every call fail with ENOTCONN.

    The probe runs in a thread that we abandon after a second, since a daemon that is only stuck
    would block it. Such a daemon does not count as dead.
    """
    codes = []

    def probe() -> None:
        try:
            os.statvfs(path)
        except OSError as error:
            codes.append(error.errno)

    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    thread.join(1)
    return errno.ENOTCONN in codes


def clearing_command(path: str) -> str:
    """Return the shell command with which the user can remove a dead mount."""
    return f"fusermount3 -uz {shlex.quote(path)}"
