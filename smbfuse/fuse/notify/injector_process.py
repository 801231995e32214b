"""The process that acts changes out. It uses only the standard library.

Anywhere but on its own daemon's mount, its calls would be real. So it opens the top anew for each,
has the daemon prove itself, and never leaves that mount. Between calls it holds nothing there.
"""

import contextlib
import ctypes
import json
import os
import signal
import socket
import stat
import struct
import sys
from collections.abc import Iterator

SECRET_XATTR = "user.smbfuse.injector"
MAX_COMMAND_SIZE = 1 << 17

_OPEN_TREE, _OPENAT2, _MOUNT_SETATTR = 428, 437, 442
_OPEN_TREE_CLONE = 1
# The number of renameat2(2), for which musl has no function, by the start of the machine's name.
_RENAMEAT2 = {
    "x86_64": 316, "i": 353, "aarch64": 276, "arm": 382, "ppc": 357, "s390": 347, "riscv": 276,
    "loongarch": 276,
}  # fmt: skip
# RESOLVE_NO_XDEV, RESOLVE_NO_SYMLINKS and RESOLVE_BENEATH.
_WITHIN = 0x01 | 0x04 | 0x08
# With it the kernel always looks the target up, and replaces nothing.
_RENAME_NOREPLACE = 1
_UTIME_OMIT = (1 << 30) - 2
_AT_SYMLINK_NOFOLLOW, _AT_EMPTY_PATH = 0x100, 0x1000
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


@contextlib.contextmanager
def _closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _beneath(top: int, path: bytes) -> contextlib.AbstractContextManager[int]:
    how = struct.pack("=QQQ", os.O_PATH | os.O_NOFOLLOW, 0, _WITHIN)
    number, size = ctypes.c_long(_OPENAT2), ctypes.c_size_t(len(how))
    return _closing(_checked(_libc.syscall(number, ctypes.c_long(top), path or b".", how, size)))


def set_read_only(mount: int, is_read_only: bool) -> None:
    """For the mount whose top this descriptor is. Other mounts of its files stay as they are."""
    change = struct.pack("=QQ16x", is_read_only, not is_read_only)
    arguments = ctypes.c_long(mount), b"", ctypes.c_long(_AT_EMPTY_PATH), change
    _checked(_libc.syscall(ctypes.c_long(_MOUNT_SETATTR), *arguments, ctypes.c_size_t(len(change))))


@contextlib.contextmanager
def _writable_copy(top: int) -> Iterator[int]:
    """The kernel refuses our calls on a read-only mount. This copy is attached nowhere, and ends
    with its descriptor."""
    flags = ctypes.c_long(_OPEN_TREE_CLONE | _AT_EMPTY_PATH)
    opened = _libc.syscall(ctypes.c_long(_OPEN_TREE), ctypes.c_long(top), b"", flags)
    with _closing(_checked(opened)) as copy:
        set_read_only(copy, False)
        yield copy


def _create(folder: int, name: bytes, mode: int) -> None:
    if stat.S_ISDIR(mode):
        os.mkdir(name, dir_fd=folder)
    elif stat.S_ISLNK(mode):
        os.symlink(name, name, dir_fd=folder)
    else:
        os.mknod(name, mode, dir_fd=folder)


def _rename(folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
    long, machine = ctypes.c_long, os.uname().machine
    arguments = long(folder), name, long(new_folder), new_name, long(_RENAME_NOREPLACE)
    if hasattr(_libc, "renameat2"):
        _checked(_libc.renameat2(*arguments))
        return
    # -1 is no call's number, and gives ENOSYS.
    number = next((n for start, n in _RENAMEAT2.items() if machine.startswith(start)), -1)
    _checked(_libc.syscall(long(number), *arguments))


def _touch(file: int, event: str) -> None:
    if event == "close_write":
        os.close(os.open(f"/proc/self/fd/{file}", os.O_WRONLY | os.O_NONBLOCK))
    else:
        # The mtime alone counts as MODIFY, and both times as ATTRIB.
        times = (ctypes.c_long * 4)(0, _UTIME_OMIT if event == "modify" else 0, 0, 0)
        _checked(_libc.utimensat(file, b"", times, _AT_EMPTY_PATH | _AT_SYMLINK_NOFOLLOW))


def _inject(top: int, event: str, mode: int, paths: list[bytes]) -> None:
    with _beneath(top, paths[0]) as folder:
        name = paths[1]
        if event == "create":
            _create(folder, name, mode)
        elif event == "delete" and stat.S_ISDIR(mode):
            # This makes the kernel ask, so that it removes the inode that it is then given.
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, dir_fd=folder)
            os.rmdir(name, dir_fd=folder)
        elif event == "delete":
            os.unlink(name, dir_fd=folder)
        else:
            # For a move too: the kernel cannot bring a folder back to its name during a rename.
            with _beneath(folder, name) as file:
                if event != "move":
                    return _touch(file, event)
            with _beneath(top, paths[2]) as target:
                _rename(folder, name, target, paths[3])
    return None


def _serve(control: socket.socket, mountpoint: str, device: int, is_read_only: bool) -> None:
    secret = control.recv(MAX_COMMAND_SIZE)
    while command := control.recv(MAX_COMMAND_SIZE):
        event, mode, *paths = json.loads(command)
        try:
            with _closing(os.open(mountpoint, os.O_PATH | os.O_DIRECTORY)) as top:
                is_ours = os.fstat(top).st_dev == device
                # A later mount may have been given the same device.
                if not is_ours or os.getxattr(f"/proc/self/fd/{top}", SECRET_XATTR) != secret:
                    raise OSError(0, "another file system is at the mount point")
                with _writable_copy(top) if is_read_only else contextlib.nullcontext(top) as root:
                    _inject(root, event, mode, [path.encode("latin-1") for path in paths])
            outcome = "done"
        except OSError as error:
            outcome = error.strerror or "failed"
        control.send(outcome.encode())


if __name__ == "__main__":
    # A service manager signals all of a unit. It ends with the daemon.
    for ending in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(ending, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        control = socket.socket(fileno=int(sys.argv[1]))
        _serve(control, sys.argv[2], int(sys.argv[3]), sys.argv[4] == "ro")
