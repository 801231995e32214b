"""What SMB1 and SMB2 share in opening a file again by its path."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.status import Status

T = TypeVar("T")

_BUSY_SECONDS, _BUSY_PAUSE = 20.0, 0.2


async def when_free(open_again: Callable[[], Awaitable[T]]) -> T:
    """The lost session's own handle, or a scanner that found the file closed, passes soon."""
    deadline = trio.current_time() + _BUSY_SECONDS
    while True:
        try:
            return await open_again()
        except StatusError as error:
            if error.status != Status.SHARING_VIOLATION or trio.current_time() > deadline:
                raise
        await trio.sleep(_BUSY_PAUSE)


def has_made_up_birth(info: FileInfo) -> bool:
    """Samba takes the oldest other time for a missing creation time, so even a read can move it."""
    return info.created == min(info.accessed, info.written, info.changed)


def looks_alike(now: FileInfo, before: FileInfo) -> bool:
    return now.created == before.created or (now.written, now.size) == (before.written, before.size)
