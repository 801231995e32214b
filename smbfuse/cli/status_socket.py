"""The Unix sockets by which `status`, `sync` and the umount helper reach a mount's daemon.

A command must find the daemon from the mount table alone, since any call on the mount itself may
hang. So a socket is named after the mount's device number:

    DEVICE.RANDOM        for `status`
    sync-DEVICE.RANDOM   for `sync`, on a `writeback` mount only
    ctl-DEVICE.RANDOM    for all other commands

The sockets are in a folder that only the mount's owner can enter, and each end checks the other's
uid. The kernel reuses a device number as soon as its mount is gone, although that mount's daemon
may still be flushing its journal. The random part keeps the two daemons from using the same name,
and `retire_stale_sockets` keeps a command from reaching the wrong one.
"""

import contextlib
import errno
import json
import os
import socket
import stat
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from smbfuse.mountinfo import Mounted, mounted_at

# struct ucred: pid, uid, gid.
_CREDENTIALS = struct.Struct("iII")
_TIMEOUT_SECONDS = 3.0
_MAX_REPORT = 1 << 16
SYNC, CONTROL = "sync-", "ctl-"
# This, with a random suffix, replaces the device in a socket's name once a new mount has it.
_GONE = "gone"


class DaemonConnection(NamedTuple):
    pid: int
    connection: socket.socket


def folders(owner: int) -> list[str]:
    """Return the folders in which this user's sockets may be, the preferred one first.

    $XDG_RUNTIME_DIR is not used, because a daemon that mount(8) starts would not have it.
    """
    return ["/run/smbfuse" if owner == 0 else f"/run/user/{owner}/smbfuse", f"/tmp/smbfuse-{owner}"]


def is_private(folder: str, owner: int) -> bool:
    """Whether it is a real folder that only `owner` can enter. Anyone could make one in /tmp."""
    try:
        found = os.lstat(folder)
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == owner and not found.st_mode & 0o077


def name_prefix(device: str) -> str:
    """Return the start of the names of the sockets for this device."""
    return f"{device}."


def _own_folder() -> str:
    for folder in folders(os.getuid()):
        with contextlib.suppress(OSError):
            os.mkdir(folder, 0o700)
        if is_private(folder, os.getuid()):
            return folder
    raise OSError("there is no private folder for its socket")


def _is_listening(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) in (0, errno.EAGAIN)


def retire_stale_sockets(mountpoint: str) -> None:
    """Move earlier daemons' sockets out of the way. A new daemon calls this before it listens.

    No two live mounts share a device number, so any socket with ours is from an earlier mount. If
    its daemon has gone, the socket is removed. If that daemon is still flushing a journal, its
    sockets are renamed, so that commands still find it but do not take it for this mount's.
    """
    mounted, folder = mounted_at(mountpoint), _own_folder()
    prefixes = (name_prefix(mounted.device), _GONE) if mounted else ()
    names = os.listdir(folder)
    for name in [name for name in names if name.startswith(prefixes)]:
        prefix = name_prefix(name.partition(".")[0])
        is_alive = _is_listening(os.path.join(folder, name))
        if is_alive and name.startswith(_GONE):
            continue
        others = SYNC + prefix, CONTROL + prefix
        new_prefix = name_prefix(_GONE + os.urandom(4).hex())
        for old in [name, *(each for each in names if each.startswith(others))]:
            with contextlib.suppress(FileNotFoundError):
                if is_alive:
                    new = old.replace(prefix, new_prefix)
                    os.rename(os.path.join(folder, old), os.path.join(folder, new))
                else:
                    os.unlink(os.path.join(folder, old))


def listen(mountpoint: str, purpose: str = "") -> tuple[socket.socket, str]:
    """Create a socket for the mount, and return it with its path. `purpose` begins its name."""
    if (mounted := mounted_at(mountpoint)) is None:
        raise OSError("it has been unmounted")
    path = os.path.join(_own_folder(), purpose + name_prefix(mounted.device) + os.urandom(4).hex())
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    listener.listen()
    listener.setblocking(False)
    return listener, path


def journaling_devices(owner: int) -> set[str]:
    """Return the device part of the name of each `sync` socket, even if its daemon has gone."""
    return {
        name.removeprefix(SYNC).partition(".")[0]
        for folder in folders(owner)
        if is_private(folder, owner)
        for name in os.listdir(folder)
        if name.startswith(SYNC)
    }


@contextlib.contextmanager
def listening(listener: socket.socket, path: str) -> Iterator[None]:
    """Close and remove a listening socket at the end of the block."""
    try:
        yield
    finally:
        listener.close()
        with contextlib.suppress(OSError):
            os.unlink(path)


def peer(connection: socket.socket) -> tuple[int, int]:
    """Return the pid and the uid of the process at the other end."""
    data = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(data)
    return pid, uid


@contextlib.contextmanager
def connected(mounted: Mounted, purpose: str = "") -> Iterator[DaemonConnection | None]:
    """Connect to the mount's daemon for the block. Yields None if no daemon listens."""
    paths = [
        os.path.join(folder, name)
        for folder in folders(mounted.owner)
        if is_private(folder, mounted.owner)
        for name in os.listdir(folder)
        if name.startswith(purpose + name_prefix(mounted.device))
    ]
    for path in paths:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT_SECONDS)
            try:
                connection.connect(path)
            except (ConnectionRefusedError, FileNotFoundError):
                continue
            pid, uid = peer(connection)
            if uid == mounted.owner:
                yield DaemonConnection(pid, connection)
                return
    yield None


def ask(mounted: Mounted) -> dict[str, Any] | None:
    """Return the daemon's status report, with its pid, or None if no daemon listens."""
    with connected(mounted) as daemon:
        if daemon is None:
            return None
        return dict(json.loads(daemon.connection.makefile("rb").read(_MAX_REPORT)), pid=daemon.pid)
