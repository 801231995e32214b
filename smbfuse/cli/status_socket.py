"""Where a daemon answers `smbfuse status`: a socket in a folder that only its owner can enter."""

import os
import socket
import stat
import struct

_CREDENTIALS = struct.Struct("iII")


def folders(owner: int) -> list[str]:
    """In order of preference. None comes from the environment, which mount(8) empties."""
    return ["/run/smbfuse" if owner == 0 else f"/run/user/{owner}/smbfuse", f"/tmp/smbfuse-{owner}"]


def is_private(folder: str, owner: int) -> bool:
    try:
        found = os.lstat(folder)
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == owner and not found.st_mode & 0o077


def name_prefix(device: str) -> str:
    """A random part follows, since the next mount may get the device while this one still ends."""
    return f"{device}."


def peer(connection: socket.socket) -> tuple[int, int]:
    """The process and the user at the other end."""
    data = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(data)
    return pid, uid
