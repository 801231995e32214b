"""Connects one share, over SMB1 or over SMB 2 and 3, and helps with a misspelled name."""

import contextlib
import dataclasses
from collections.abc import AsyncIterator

import trio

from smbfuse.backends import smb
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.backend import capabilities_for
from smbfuse.vfs.backend import Backend, Capabilities, MountError, Notices

_MOST_NAMED = 20
_SECONDS_FOR_NAMES = 8.0


def share_capabilities(settings: SmbSettings) -> Capabilities:
    """What the back end of any share will be able to do, before one has been connected."""
    if settings.smb1:
        from smbfuse.backends.smb1 import backend

        return backend.capabilities_for(settings)
    return dataclasses.replace(capabilities_for(settings), modes=settings.posix)


def open_share(
    settings: SmbSettings, notices: Notices
) -> contextlib.AbstractAsyncContextManager[Backend]:
    if settings.smb1:
        from smbfuse.backends import smb1

        return smb1.open_backend(settings, notices)
    return smb.open_backend(settings, notices)


@contextlib.asynccontextmanager
async def open_share_or_name_others(
    settings: SmbSettings, notices: Notices
) -> AsyncIterator[Backend]:
    async with contextlib.AsyncExitStack() as stack:
        try:
            backend = await stack.enter_async_context(open_share(settings, notices))
        except smb.UnknownShare as error:
            raise smb.UnknownShare(f"{error}; {await _name_others(settings)}") from error
        yield backend


async def _name_others(settings: SmbSettings) -> str:
    import difflib

    from smbfuse.backends.browse.shares import list_shares

    with trio.move_on_after(_SECONDS_FOR_NAMES), contextlib.suppress(MountError):
        names = [s.name for s in await list_shares(settings) if s.kind == "disk" and not s.hidden]
        if len(names) > _MOST_NAMED:
            nearest = difflib.get_close_matches(settings.share, names, _MOST_NAMED // 4, cutoff=0)
            return (
                f"of its {len(names)} shares, the nearest are {_quoted(nearest)}; "
                f"`smbfuse browse //{settings.host}` lists all"
            )
        if names:
            return f"its shares are {_quoted(names)}"
    return "check the name"


def _quoted(names: list[str]) -> str:
    """The names come from the server, and `repr` keeps their control characters off a terminal."""
    return ", ".join(repr(name[:80]) for name in names)
