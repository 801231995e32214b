"""A helper process that makes calls on the mount, so that the kernel raises inotify events.

When another client has, say, deleted a file, the daemon (injector.py) tells this process to unlink
that name. The daemon recognises the resulting requests by our pid, and reports success without
doing anything. The kernel then tells the programs that watch the folder.

On any other file system the same call would really delete a file, and by the time that a command is
read the mount point may lead to the folder beneath, or to a later mount. So for each command this
process:

1. opens the mount point anew, and checks its device number;
2. reads a secret from it as an extended attribute, which only its own daemon knows;
3. resolves paths from that descriptor, without following a symlink or entering another mount;
4. closes everything again, so that it does not keep the mount busy.

This file is run as a script, so it may import only the standard library.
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

# Python has no functions for these system calls, so they are made by number.
_OPEN_TREE, _OPENAT2, _MOUNT_SETATTR = 428, 437, 442
_OPEN_TREE_CLONE = 1
# musl has no function for renameat2(2), whose number depends on the architecture. Each key is the
# start of a machine name from uname.
_RENAMEAT2 = {
    "x86_64": 316, "i": 353, "aarch64": 276, "arm": 382, "ppc": 357, "s390": 347, "riscv": 276,
    "loongarch": 276,
}  # fmt: skip
# RESOLVE_NO_XDEV, RESOLVE_NO_SYMLINKS and RESOLVE_BENEATH.
_WITHIN = 0x01 | 0x04 | 0x08
# With this flag the kernel always looks the target up afresh, and never replaces a file.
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
    """Open `path` with O_PATH, and fail if it leads out of `top` or into another mount."""
    how = struct.pack("=QQQ", os.O_PATH | os.O_NOFOLLOW, 0, _WITHIN)
    number, size = ctypes.c_long(_OPENAT2), ctypes.c_size_t(len(how))
    return _closing(_checked(_libc.syscall(number, ctypes.c_long(top), path or b".", how, size)))


def set_read_only(mount: int, is_read_only: bool) -> None:
    """Set or clear the read-only flag of one mount, given a descriptor of its root."""
    change = struct.pack("=QQ16x", is_read_only, not is_read_only)
    arguments = ctypes.c_long(mount), b"", ctypes.c_long(_AT_EMPTY_PATH), change
    _checked(_libc.syscall(ctypes.c_long(_MOUNT_SETATTR), *arguments, ctypes.c_size_t(len(change))))


@contextlib.contextmanager
def _writable_copy(top: int) -> Iterator[int]:
    """Yield a writable clone of a read-only mount, on which the kernel accepts our calls.

    The clone is not attached anywhere, so no other program sees it, and it ends when its descriptor
    is closed.
    """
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
        # inotify reports a change of the mtime alone as MODIFY, and of both times as ATTRIB.
        times = (ctypes.c_long * 4)(0, _UTIME_OMIT if event == "modify" else 0, 0, 0)
        _checked(_libc.utimensat(file, b"", times, _AT_EMPTY_PATH | _AT_SYMLINK_NOFOLLOW))


def _inject(top: int, event: str, mode: int, paths: list[bytes]) -> None:
    """Make the call that raises `event`. `paths` is a folder and a name, twice for a move."""
    with _beneath(top, paths[0]) as folder:
        name = paths[1]
        if event == "create":
            _create(folder, name, mode)
        elif event == "delete" and stat.S_ISDIR(mode):
            # The mkdir forces a fresh lookup of the name. The rmdir then acts on the inode that the
            # daemon has just given, and not on one that the kernel had cached.
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, dir_fd=folder)
            os.rmdir(name, dir_fd=folder)
        elif event == "delete":
            os.unlink(name, dir_fd=folder)
        else:
            # A move needs this lookup too. If the kernel already knows a folder by its new name, it
            # cannot bring it back to the old one in the middle of a rename.
            with _beneath(folder, name) as file:
                if event != "move":
                    return _touch(file, event)
            with _beneath(top, paths[2]) as target:
                _rename(folder, name, target, paths[3])
    return None


def _serve(control: socket.socket, mountpoint: str, device: int, is_read_only: bool) -> None:
    """Carry out commands until the daemon hangs up. Each is answered with "done" or an error."""
    secret = control.recv(MAX_COMMAND_SIZE)
    while command := control.recv(MAX_COMMAND_SIZE):
        event, mode, *paths = json.loads(command)
        try:
            with _closing(os.open(mountpoint, os.O_PATH | os.O_DIRECTORY)) as top:
                is_ours = os.fstat(top).st_dev == device
                # The device number is not proof enough, since a later mount may reuse it.
                if not is_ours or os.getxattr(f"/proc/self/fd/{top}", SECRET_XATTR) != secret:
                    raise OSError(0, "another file system is at the mount point")
                with _writable_copy(top) if is_read_only else contextlib.nullcontext(top) as root:
                    _inject(root, event, mode, [path.encode("latin-1") for path in paths])
            outcome = "done"
        except OSError as error:
            outcome = error.strerror or "failed"
        control.send(outcome.encode())


if __name__ == "__main__":
    # A service manager signals every process of a unit. We end with the daemon instead, when it
    # closes the socket.
    for ending in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(ending, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        control = socket.socket(fileno=int(sys.argv[1]))
        _serve(control, sys.argv[2], int(sys.argv[3]), sys.argv[4] == "ro")
