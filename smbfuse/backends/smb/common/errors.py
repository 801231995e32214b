"""Turns an NTSTATUS into an errno, by the one table that SMB1 and SMB2 share.

A status that is not in the table becomes EIO.
"""

import contextlib
import errno
from collections.abc import Iterator

from smbfuse.backends.smb.common.names import BadName
from smbfuse.smb.status import Status, status_name
from smbfuse.vfs.backend import FsError, MountError, Path

# With these errors, an open says that the path no longer leads to a file of the expected type.
NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)
_UNIX_NAME_MAX = 255
_STATUSES = {
    errno.ENOENT: (
        Status.NO_SUCH_FILE, Status.OBJECT_NAME_NOT_FOUND, Status.OBJECT_PATH_NOT_FOUND,
        Status.DELETE_PENDING, Status.NOT_FOUND, Status.BAD_NETWORK_NAME, Status.BAD_NETWORK_PATH,
    ),
    errno.EACCES: (
        Status.ACCESS_DENIED, Status.NETWORK_ACCESS_DENIED, Status.CANNOT_DELETE,
        Status.FILE_LOCK_CONFLICT,
    ),
    errno.EPERM: (Status.PRIVILEGE_NOT_HELD, Status.INVALID_OWNER, Status.INVALID_PRIMARY_GROUP),
    errno.EEXIST: (Status.OBJECT_NAME_COLLISION,),
    errno.EBUSY: (Status.SHARING_VIOLATION, Status.DEVICE_BUSY, Status.USER_MAPPED_FILE),
    errno.EAGAIN: (Status.LOCK_NOT_GRANTED,),
    errno.EINVAL: (
        Status.INVALID_PARAMETER, Status.OBJECT_NAME_INVALID, Status.OBJECT_PATH_SYNTAX_BAD,
        Status.INVALID_EA_NAME, Status.EA_LIST_INCONSISTENT, Status.INVALID_LOCK_RANGE,
        Status.NOT_A_REPARSE_POINT, Status.INVALID_VIEW_SIZE,
    ),
    errno.EISDIR: (Status.FILE_IS_A_DIRECTORY,),
    errno.ENOTDIR: (Status.NOT_A_DIRECTORY, Status.OBJECT_PATH_INVALID),
    errno.ENOTEMPTY: (Status.DIRECTORY_NOT_EMPTY,),
    errno.ENAMETOOLONG: (Status.NAME_TOO_LONG,),
    errno.ELOOP: (Status.STOPPED_ON_SYMLINK, Status.REPARSE_POINT_NOT_RESOLVED),
    errno.ENOSPC: (Status.DISK_FULL, Status.ALLOTTED_SPACE_EXCEEDED),
    errno.EDQUOT: (Status.QUOTA_EXCEEDED, Status.DISK_QUOTA_EXCEEDED),
    errno.EFBIG: (Status.FILE_TOO_LARGE, Status.FILE_SYSTEM_LIMITATION),
    errno.EROFS: (Status.MEDIA_WRITE_PROTECTED,),
    errno.EXDEV: (Status.NOT_SAME_DEVICE,),
    errno.EMLINK: (Status.TOO_MANY_LINKS,),
    # Samba gives the second when a session has reached `max open files`.
    errno.EMFILE: (Status.TOO_MANY_OPENED_FILES, Status.INSUFFICIENT_RESOURCES),
    errno.ENOMEM: (Status.NO_MEMORY,),
    errno.ENODEV: (Status.NO_SUCH_DEVICE,),
    errno.ENOMEDIUM: (Status.NO_MEDIA_IN_DEVICE,),
    errno.E2BIG: (Status.EA_TOO_LARGE,),
    errno.ENODATA: (Status.NONEXISTENT_EA_ENTRY, Status.NO_EAS_ON_FILE),
    errno.ESTALE: (
        Status.FILE_CLOSED, Status.INVALID_HANDLE, Status.FILE_DELETED, Status.FILE_INVALID,
    ),
    errno.EREMOTE: (Status.PATH_NOT_COVERED,),
    errno.EOPNOTSUPP: (
        Status.NOT_SUPPORTED, Status.NOT_IMPLEMENTED, Status.INVALID_DEVICE_REQUEST,
        Status.INVALID_INFO_CLASS, Status.INVALID_LEVEL, Status.EAS_NOT_SUPPORTED,
        Status.IO_REPARSE_TAG_NOT_HANDLED,
    ),
}  # fmt: skip
_ERRNOS: dict[int, int] = {status: code for code, group in _STATUSES.items() for status in group}


_CAUSES: dict[int, str] = {
    Status.ACCESS_DENIED: "an ACL or the share's permissions deny it",
    Status.NETWORK_ACCESS_DENIED: "the share's permissions deny it",
    Status.CANNOT_DELETE: "the file is read-only, or in use on the server",
    Status.FILE_LOCK_CONFLICT: "another client holds a lock on that part of the file",
    Status.SHARING_VIOLATION: "another client has it open, with a share mode that forbids this",
    Status.USER_MAPPED_FILE: "a program on the server has the file mapped",
}


def errno_of(status: int) -> int:
    return _ERRNOS.get(status, errno.EIO)


class Refused(FsError):
    """The server answered with the error `status`. Some callers need more than its errno."""

    def __init__(self, status: int) -> None:
        super().__init__(errno_of(status), status_name(status))
        self.status = status
        # A caller that knows more than the status tells may set this.
        self.reason = _CAUSES.get(status)

    @property
    def cause(self) -> str:
        return f"{self.reason} ({self})" if self.reason else str(self)


@contextlib.contextmanager
def name_errors(path: Path, *, new: bool) -> Iterator[None]:
    """Report a name that the server cannot store as missing, unless it is `new`, or being made."""
    try:
        yield
    except BadName:
        if new:
            raise
        raise FsError(errno.ENOENT) from None
    except Refused as error:
        is_invalid = error.status == Status.OBJECT_NAME_INVALID
        if is_invalid and path and len(path[-1]) > _UNIX_NAME_MAX:
            raise FsError(errno.ENAMETOOLONG) from None
        if is_invalid and not new:
            raise FsError(errno.ENOENT) from None
        if new and error.status == Status.DELETE_PENDING:
            raise FsError(errno.EBUSY, "another client still has the deleted file open") from None
        raise


class UnknownShare(MountError):
    """The server has no share of that name."""


class AccessRefused(MountError):
    """The server knows the user, but keeps them out."""
