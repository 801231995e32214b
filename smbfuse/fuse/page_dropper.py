"""A process that drops the kernel's pages for a daemon. It uses only the standard library.

Dropping waits, unkillably, for the reads that hold those pages, and keeps the FUSE device open
meanwhile. In a thread of a daemon that is killed, it would wait for reads that nobody answers, and
so would every reader. This process has a device of its own, so the kernel ends the requests that
the daemon had taken; and it fails the rest itself until its last drop is over.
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

# A ticket and an inode number. It is sent back when the pages are gone.
MESSAGE = struct.Struct("=QQ")

# _IOR(229, 0, uint32_t). These architectures put an ioctl's direction in other bits than the rest.
_IOC_READ = 1 << (30 if os.uname().machine.startswith(("ppc", "mips", "sparc", "alpha")) else 31)
_FUSE_DEV_IOC_CLONE = _IOC_READ | 0x0004E500
# fuse_out_header: len, error or the kind of notice, unique. Then fuse_notify_inval_inode_out.
_REPLY = struct.Struct("=IiQ")
_NOTIFICATION = struct.Struct("=IiQQqq")
_INVAL_INODE = 2
_UNIQUE = struct.Struct("=8xQ")
_LARGEST_REQUEST = (1 << 20) + 8192


def clone(device: int) -> io.FileIO:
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
    os.set_blocking(device, False)
    while threading.active_count() > 1:
        select.select([device], [], [], 0.01)
        with contextlib.suppress(OSError):
            (unique,) = _UNIQUE.unpack_from(os.read(device, _LARGEST_REQUEST))
            os.write(device, _REPLY.pack(_REPLY.size, -errno.ENOTCONN, unique))


if __name__ == "__main__":
    # A service manager signals all of a unit, and the daemon needs us to the end.
    for ending in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(ending, signal.SIG_IGN)
    _serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
