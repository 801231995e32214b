"""Changes a file of the system so that a crash leaves either the old one or the new."""

import contextlib
import os
import stat
import tempfile


def write_like(model: str, descriptor: int, data: bytes) -> None:
    """Fill and close a new file, with the owner, mode and labels of `model`."""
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
