"""What the kernel says is mounted, and whether a mount can be made."""

import errno
import os
import re
import shlex
import threading
from typing import NamedTuple

from smbfuse.vfs.backend import MountError

_TYPES = ("fuse.smbfuse", "fuse.9pmount")


class Mounted(NamedTuple):
    mountpoint: str
    source: str
    program: str
    device: str
    owner: int


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda m: bytes([int(m[1], 8)]), field))


def our_mounts() -> list[Mounted]:
    """In the order in which they were made. Touches none of them."""
    found = []
    with open("/proc/self/mountinfo", "rb") as table:
        for line in table:
            fields = [_unescaped(field) for field in line.rstrip(b"\n").split(b" ")]
            kind, source, options = fields[fields.index("-", 6) + 1 :][:3]
            if kind in _TYPES and (owner := re.search(r"\buser_id=(\d+)", options)):
                program = kind.removeprefix("fuse.")
                found.append(Mounted(fields[4], source, program, fields[2], int(owner[1])))
    return found


def mounted_at(path: str) -> Mounted | None:
    return next((each for each in reversed(our_mounts()) if each.mountpoint == path), None)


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


def check_mountpoint(path: str) -> None:
    if is_dead(path):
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
        raise MountError(
            f"cannot mount on {path}: {error.strerror}; pick a folder of yours"
        ) from None
    if not os.path.exists("/dev/fuse"):
        raise MountError(
            "there is no /dev/fuse; run modprobe fuse, or pass the device to this container"
        )
