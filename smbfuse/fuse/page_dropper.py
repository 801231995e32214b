"""A helper process that drops a file's pages from the kernel's cache, on the daemon's command.

The call that drops pages waits, and cannot be killed, until the reads that are filling those pages
have been answered. If a thread of the daemon made that call, killing the daemon could hang the
mount for good:

1. A program reads a file, and the kernel locks the page and sends the daemon a read.
2. The thread asks the kernel to drop the file's pages, and waits for that lock.
3. The daemon is killed before it answers the read.
4. The kernel would fail the read once the FUSE device is closed, but the waiting thread keeps the
   device open. So the thread and the program both wait for ever.

This process has its own clone of the device. When the daemon dies, the daemon's device does close,
and the kernel fails the requests that the daemon had taken. This process fails all later ones
itself, until its last drop is over.

kernel_cache.py runs this file as a script, so it may import only the standard library.
"""

import contextlib
import errno
import fcntl
import io
import os
import select
import signal
import socket
import struct
import sys
import threading

# A command is a tag and an inode number. It is sent back unchanged when the pages are gone.
MESSAGE = struct.Struct("=QQ")

# FUSE_DEV_IOC_CLONE is _IOR(229, 0, uint32_t). The architectures named here encode an ioctl's
# direction in other bits than the rest do.
_IOC_READ = 1 << (30 if os.uname().machine.startswith(("ppc", "mips", "sparc", "alpha")) else 31)
_FUSE_DEV_IOC_CLONE = _IOC_READ | 0x0004E500
# Both begin with fuse_out_header: len, the error or the notification's code, and unique. In a
# notification, fuse_notify_inval_inode_out follows.
_REPLY = struct.Struct("=IiQ")
_NOTIFICATION = struct.Struct("=IiQQqq")
_INVAL_INODE = 2
# The field `unique` of fuse_in_header.
_UNIQUE = struct.Struct("=8xQ")
_LARGEST_REQUEST = (1 << 20) + 8192


def clone(device: int) -> io.FileIO:
    """Open a second FUSE device that is attached to the same mount as `device`."""
    copy = io.FileIO("/dev/fuse", "r+")
    try:
        fcntl.ioctl(copy, _FUSE_DEV_IOC_CLONE, struct.pack("=I", device))
    except OSError:
        copy.close()
        raise
    return copy


def _drop(control: socket.socket, device: int, command: bytes) -> None:
    number = MESSAGE.unpack(command)[1]
    # The kernel may have forgotten the inode already.
    with contextlib.suppress(OSError):
        os.write(device, _NOTIFICATION.pack(_NOTIFICATION.size, _INVAL_INODE, 0, number, 0, 0))
    with contextlib.suppress(OSError):
        control.send(command)


def _serve(control: socket.socket, device: int) -> None:
    with contextlib.suppress(OSError):
        while command := control.recv(MESSAGE.size):
            threading.Thread(target=_drop, args=(control, device, command)).start()
    # The daemon has ended. Fail the kernel's requests, since a drop may be waiting for one.
    os.set_blocking(device, False)
    while threading.active_count() > 1:
        select.select([device], [], [], 0.01)
        with contextlib.suppress(OSError):
            (unique,) = _UNIQUE.unpack_from(os.read(device, _LARGEST_REQUEST))
            os.write(device, _REPLY.pack(_REPLY.size, -errno.ENOTCONN, unique))


if __name__ == "__main__":
    # A service manager signals every process of a unit, but the daemon needs this one during its
    # own shutdown. We end when the daemon closes the socket.
    for ending in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(ending, signal.SIG_IGN)
    _serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
