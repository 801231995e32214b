"""Calls as a C program makes them: Python hides EINTR, and dies of a bad mapped page."""

import contextlib
import ctypes
import errno
import mmap
import os

_libc = ctypes.CDLL(None, use_errno=True)


def _error(code):
    return OSError(code, os.strerror(code))


def write_once(file, data):
    written = _libc.write(file, data, ctypes.c_size_t(len(data)))
    if written != len(data):
        raise _error(ctypes.get_errno() if written < 0 else errno.EIO)


def close(file):
    if _libc.close(file):
        raise _error(ctypes.get_errno())


@contextlib.contextmanager
def closing(file):
    """For descriptors whose close promises nothing."""
    try:
        yield file
    finally:
        _libc.close(file)


def write_and_close(file, data):
    try:
        while data:
            data = data[os.write(file, data) :]
    except OSError:
        _libc.close(file)
        raise
    close(file)


def read_from(file, offset=0):
    data = b""
    while more := os.pread(file, 1 << 18, offset + len(data)):
        data += more
    return data


# The kernel does the copying in these two, so a page that cannot be read is EFAULT, not SIGBUS.
def read_mapped(file):
    if not (size := os.fstat(file).st_size):
        return b""
    with (
        mmap.mmap(file, size, prot=mmap.PROT_READ) as mapping,
        closing(os.memfd_create("copy")) as copy,
    ):
        if os.write(copy, mapping) != size:
            raise _error(errno.EFAULT)
        return read_from(copy)


def write_mapped(file, offset, data):
    with (
        mmap.mmap(file, len(data), offset=offset) as mapping,
        closing(os.memfd_create("copy")) as copy,
    ):
        os.write(copy, data)
        if os.preadv(copy, [mapping], 0) != len(data):
            raise _error(errno.EFAULT)
        mapping.flush()


def peek(path):
    """A file on the server's disk, or None. Samba would notice a new access time."""
    try:
        with closing(os.open(path, os.O_RDONLY | os.O_NOATIME)) as file:
            return read_from(file)
    except FileNotFoundError:
        return None
