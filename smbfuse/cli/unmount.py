"""umount(8)'s helper: returns only when the daemon has sent all that it holds, and has ended.

The kernel does not wait for a FUSE daemon, and at a shutdown the network goes down next.
"""

import contextlib
import os
import select
import subprocess

from smbfuse.cli import mount_table, status_socket
from smbfuse.cli.errors import OK
from smbfuse.fuse.mountinfo import mounted_at

# A daemon gives up by itself on a server that has gone. This is for one that is stopped.
_PATIENCE = 300.0


def run(words: list[str]) -> int:
    """umount(8) gives the mount point first, and then its own flags."""
    path, flags = words[:1], words[1:]
    # Neither a lazy unmount nor one in another namespace waits.
    daemon = _daemon_of(path[0]) if path and not {"-l", "-N"} & set(flags) else None
    # To a user, -c is forbidden. It keeps root's umount from touching a mount that hangs.
    plain = ["-c"] * (os.getuid() == 0)
    code = subprocess.call(["/bin/umount", "-i", *plain, *flags, "--", *path])
    if code == OK and daemon is not None:
        _await_end(*daemon)
    return code


def _daemon_of(path: str) -> tuple[int, str] | None:
    """A descriptor of its process, and the device of its mount."""
    if (mounted := mounted_at(mount_table.resolve(path))) is not None:
        with contextlib.suppress(OSError), status_socket.connected(mounted) as daemon:
            if daemon is not None:
                return os.pidfd_open(daemon.pid), mounted.device
    return None


def _await_end(process: int, device: str) -> None:
    # The kernel knows the mount for as long as it is bound elsewhere, or in another namespace.
    if not _is_still_mounted(device):
        select.select([process], [], [], _PATIENCE)


def _is_still_mounted(device: str) -> bool:
    wanted = device.encode()
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/mountinfo", "rb") as table:
            if any(line.split(b" ", 3)[2] == wanted for line in table):
                return True
    return False
