"""Asks a server for the list of its shares, through the `srvsvc` pipe on IPC$."""

import dataclasses

import trio

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.errors import AccessRefused, UnknownShare
from smbfuse.backends.smb.connection.connect import connect
from smbfuse.smb.errors import ConnectionLost, SmbError
from smbfuse.smb.pipe import open_pipe
from smbfuse.smb.rpc import srvsvc
from smbfuse.smb.rpc.types import ListedShare, RpcError
from smbfuse.vfs.backend import MountError

_SECONDS = 15.0


class ListWithheld(MountError):
    """The server took the login but gave no list, so a share may still be reached by its name."""


async def list_shares(settings: SmbSettings) -> list[ListedShare]:
    """Return all shares, hidden ones included, sorted by name. Raises `MountError`."""
    problem = f"cannot list the shares of {settings.host}"
    try:
        shares = await _ask(dataclasses.replace(settings, share="IPC$", prefix=(), snapshot=None))
    except trio.TooSlowError:
        raise MountError(f"{problem}: no answer (timed out); try again") from None
    except ConnectionLost as error:
        raise MountError(f"{problem}: {error}") from error
    except (SmbError, RpcError, AccessRefused, UnknownShare) as error:
        hint = "" if isinstance(error, AccessRefused) else "; try another user, or name the share"
        raise ListWithheld(f"{problem}: {error}{hint}") from error
    return sorted(shares, key=lambda share: share.name.lower())


async def _ask(settings: SmbSettings) -> list[ListedShare]:
    if settings.smb1:
        from smbfuse.backends.smb1.connect import connect as connect_smb1
        from smbfuse.smb.smb1 import pipes

        async with connect_smb1(settings) as old_ipc:
            with trio.fail_after(_SECONDS):
                return await pipes.list_shares(old_ipc, settings.host)
    async with connect(settings) as ipc:
        with trio.fail_after(_SECONDS):
            async with open_pipe(ipc, srvsvc.PIPE_NAME) as pipe:
                return await srvsvc.list_shares(pipe, settings.host)
