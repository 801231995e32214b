"""Whether a mount can be made at a path."""

import errno
import os
import shlex
import threading

from smbfuse.mountinfo import mounted_at


def resolve(path: str) -> str:
    """The real path, found if possible without asking a mount that may hang."""
    plain = os.path.abspath(path)
    return plain if mounted_at(plain) else os.path.realpath(path)


def is_dead(path: str) -> bool:
    """Whether its daemon is gone. One that is merely stuck is not dead."""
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
    return f"fusermount3 -uz {shlex.quote(path)}"
