"""What SMB1 and SMB2 share in closing a file for a while, and opening it again by its path."""

import errno
import stat
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from smbfuse.backends.smb.common.attributes import HIDDEN
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Expected, FsError

T = TypeVar("T")

_BUSY_SECONDS, _BUSY_PAUSE = 20.0, 0.2
_RENAME_PAUSES = (0.005, 0.02, 0.08, 0.25)
# Outlasts the handles that another mount keeps beneath it.
_FOLDER_RENAME_PAUSES = (*_RENAME_PAUSES, 0.5, 0.7)
# NTFS counts the reuses of a record in the upper 16 bits of its id.
_REUSED_IDS = 1 << 48


async def retry_while_busy(open_again: Callable[[], Awaitable[T]]) -> T:
    """The lost session's own handle, or a scanner that found the file closed, passes soon."""
    deadline = trio.current_time() + _BUSY_SECONDS
    while True:
        try:
            return await open_again()
        except StatusError as error:
            if error.status != Status.SHARING_VIOLATION or trio.current_time() > deadline:
                raise
        await trio.sleep(_BUSY_PAUSE)


async def retry_while_obstructed(
    rename: Callable[[], Awaitable[None]], moved: Expected | None
) -> None:
    """Even a question has a file open for a moment, and is then in the way of a rename."""
    is_folder = moved is not None and stat.S_ISDIR(moved.attr.mode)
    for pause in _FOLDER_RENAME_PAUSES if is_folder else _RENAME_PAUSES:
        try:
            return await rename()
        except Refused as error:
            if error.status not in (Status.ACCESS_DENIED, Status.SHARING_VIOLATION):
                raise
        await trio.sleep(pause)
    return await rename()


async def check_reachable(file_id: int, by_its_path: Awaitable[FileInfo | None]) -> None:
    """Before a file is closed for a moment."""
    found = await by_its_path
    if found is None or (found.file_id and file_id not in (0, found.file_id)):
        raise FsError(errno.EBUSY, "another client has renamed a file that is open here")


class CreationTimes:
    """Has the server store the creation time of a file that is opened for writing.

    One that Samba makes up from the other times would fit a copy too, and so could not show after
    a reconnect that a file with the same id is the same file.
    """

    def __init__(self) -> None:
        self._can_be_stored = True

    def to_store(self, info: FileInfo) -> int | None:
        """One that no other time equals, or None if there is no need or no way."""
        # ksmbd takes the ctime, on a file system that does not tell it better.
        is_made_up = info.created == info.changed or (
            info.created == min(info.accessed, info.written) and info.changed == info.written
        )
        # With it Samba would store that the file is hidden, where only its name makes it so.
        is_wanted = is_made_up and info.file_id < _REUSED_IDS and not info.attributes & HIDDEN
        return info.created - 1 if is_wanted and self._can_be_stored and info.created > 1 else None

    def note_outcome(self, wanted: int, info: FileInfo) -> None:
        """After the server has accepted it."""
        self._can_be_stored = info.created == wanted
