"""Replaces a file such as fstab so that a crash leaves either the old or the new one.

The new content goes to a temporary file beside it, which is flushed and then renamed over it.
"""

import contextlib
import os
import stat
import tempfile


def write_like(model: str, descriptor: int, data: bytes) -> None:
    """Write `data` to a new file, give it the owner, mode and xattrs of `model`, and close it."""
    with open(descriptor, "wb") as file:
        found = os.stat(model)
        if (found.st_uid, found.st_gid) != os.fstat(descriptor)[4:6]:
            os.fchown(descriptor, found.st_uid, found.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(found.st_mode))
        with contextlib.suppress(OSError):
            for name in os.listxattr(model):
                os.setxattr(descriptor, name, os.getxattr(model, name))
        file.write(data)
        file.flush()
        os.fsync(descriptor)


def replace(path: str, data: bytes) -> None:
    # If the path is a symlink, replace its target and keep the link.
    path = os.path.realpath(path)
    folder, name = os.path.split(path)
    descriptor, temporary = tempfile.mkstemp(prefix=f".{name}.", dir=folder)
    try:
        write_like(path, descriptor, data)
        os.replace(temporary, path)
    except BaseException:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)
        raise
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
