"""Where a daemon answers `smbfuse status`: a socket in a folder that only its owner can enter."""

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

_CREDENTIALS = struct.Struct("iII")
_TIMEOUT_SECONDS = 3.0
_MAX_REPORT = 1 << 16
# Begins the name of the socket on which a writeback mount answers `smbfuse sync`.
SYNC = "sync-"
# Begins what stands for the device, once that has gone to another mount.
_GONE = "gone"


class DaemonConnection(NamedTuple):
    pid: int
    connection: socket.socket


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
    """Device numbers are unique among live mounts, so sockets with this mount's are an earlier
    one's. If its daemon is still delivering a journal, they get a name that no mount has."""
    mounted, folder = mounted_at(mountpoint), _own_folder()
    prefixes = (name_prefix(mounted.device), _GONE) if mounted else ()
    names = os.listdir(folder)
    for name in [name for name in names if name.startswith(prefixes)]:
        prefix = name_prefix(name.partition(".")[0])
        is_alive = _is_listening(os.path.join(folder, name))
        if is_alive and name.startswith(_GONE):
            continue
        new_prefix = name_prefix(_GONE + os.urandom(4).hex())
        for old in [name, *(each for each in names if each.startswith(SYNC + prefix))]:
            with contextlib.suppress(FileNotFoundError):
                if is_alive:
                    new = old.replace(prefix, new_prefix)
                    os.rename(os.path.join(folder, old), os.path.join(folder, new))
                else:
                    os.unlink(os.path.join(folder, old))


def listen(mountpoint: str, purpose: str = "") -> tuple[socket.socket, str]:
    if (mounted := mounted_at(mountpoint)) is None:
        raise OSError("it has been unmounted")
    path = os.path.join(_own_folder(), purpose + name_prefix(mounted.device) + os.urandom(4).hex())
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    listener.listen()
    listener.setblocking(False)
    return listener, path


def journaling_devices(owner: int) -> set[str]:
    """Those under which `writeback` daemons listen or have listened, mounted or not."""
    return {
        name.removeprefix(SYNC).partition(".")[0]
        for folder in folders(owner)
        if is_private(folder, owner)
        for name in os.listdir(folder)
        if name.startswith(SYNC)
    }


@contextlib.contextmanager
def listening(listener: socket.socket, path: str) -> Iterator[None]:
    try:
        yield
    finally:
        listener.close()
        with contextlib.suppress(OSError):
            os.unlink(path)


def peer(connection: socket.socket) -> tuple[int, int]:
    """The process and the user at the other end."""
    data = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(data)
    return pid, uid


@contextlib.contextmanager
def connected(mounted: Mounted, purpose: str = "") -> Iterator[DaemonConnection | None]:
    """None if no daemon listens."""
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
    with connected(mounted) as daemon:
        if daemon is None:
            return None
        return dict(json.loads(daemon.connection.makefile("rb").read(_MAX_REPORT)), pid=daemon.pid)
