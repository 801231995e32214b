"""Checks a mount point before the mount is tried.

fusermount3 and the kernel would refuse most of these cases too, but only after we had connected and
perhaps asked for a password, and their messages do not say what to do.
"""

import errno
import os
import shlex
import stat

from smbfuse.cli.mountpoint import clearing_command, is_dead
from smbfuse.mountinfo import is_uppermost, mounted_at
from smbfuse.vfs.backend import MountError


def _chown_advice(path: str) -> str:
    return f"make it yours with: sudo chown {os.getuid()} {shlex.quote(path)}"


def _check_owner(path: str) -> None:
    """Refuse, as fusermount3 does, an unwritable folder or another user's sticky one."""
    if os.geteuid() == 0:
        return
    found = os.stat(path)
    is_mine, may_write = found.st_uid == os.getuid(), os.access(path, os.W_OK)
    if not is_mine and (found.st_mode & stat.S_ISVTX or not may_write):
        raise MountError(
            f"only root can mount on {path}, which is another's; {_chown_advice(path)}"
        )
    if not found.st_mode & stat.S_IWUSR and not may_write:
        raise MountError(f"cannot mount on {path}, which is read-only; run chmod u+w on it")


def check_mountpoint(path: str) -> bool:
    """Raise `MountError`, with advice, if `path` is unusable or already has one of our mounts.

    Return True if it has one whose daemon has died, which the new mount is to replace.
    """
    if is_dead(path):
        if (dead := mounted_at(path)) and os.geteuid() in (0, dead.owner) and is_uppermost(dead):
            return True
        raise MountError(
            f"{path} is a mount whose daemon has died; clear it with: {clearing_command(path)}"
        )
    if mounted := mounted_at(path):
        raise MountError(f"{mounted.source} is already mounted on {path}; unmount it first")
    try:
        os.stat(os.path.join(path, "."))
    except FileNotFoundError:
        raise MountError(f"the mount point {path} does not exist; create it with mkdir") from None
    except OSError as error:
        is_foreign = error.errno == errno.EACCES and os.path.isdir(path)
        advice = _chown_advice(path) if is_foreign else "pick a folder of yours"
        raise MountError(f"cannot mount on {path}: {error.strerror}; {advice}") from None
    _check_owner(path)
    if not os.path.exists("/dev/fuse"):
        raise MountError(
            "there is no /dev/fuse; run modprobe fuse, or pass the device to this container"
        )
    return False
