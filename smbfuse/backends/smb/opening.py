"""Connects the back end for one share or DFS namespace, and checks the folder to mount."""

import contextlib
import errno
import stat
from collections.abc import AsyncIterator

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.names import local_path
from smbfuse.backends.smb.dfs.backend import DfsBackend
from smbfuse.backends.smb.dfs.namespace import Namespace
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import Backend, FsError, MountError, Notices


@contextlib.asynccontextmanager
async def open_backend(settings: SmbSettings, notices: Notices) -> AsyncIterator[Backend]:
    """Raises `MountError`, and logs off on exit."""
    async with plain_nursery() as nursery:
        namespace = Namespace(settings, notices, nursery)
        prefix = local_path(settings.prefix)
        backend: Backend | None = await namespace.enter(prefix)
        backend = backend or DfsBackend(namespace, prefix, settings)
        await _check_root(backend, settings)
        yield backend
        nursery.cancel_scope.cancel()


async def _check_root(backend: Backend, settings: SmbSettings) -> None:
    source = "/".join((f"//{settings.host}", settings.share, *settings.prefix))
    try:
        mode = (await backend.stat(())).mode
    except FsError as error:
        if settings.snapshot and error.code in (errno.ENOENT, errno.EINVAL, errno.EOPNOTSUPP):
            reason = "no such snapshot; `smbfuse browse --snapshots` lists them"
        elif error.code == errno.ENOENT:
            reason = "no such folder in the share; check its name"
        elif error.code == errno.EACCES:
            reason = f"access is denied ({error}); try another user or folder"
        elif error.code == errno.EREMOTE and not settings.dfs:
            reason = "it is a DFS link to another server; drop nodfs"
        else:
            reason = str(error)
        raise MountError(f"cannot open {source}: {reason}") from error
    if not stat.S_ISDIR(mode):
        raise MountError(f"{source} is not a folder; mount the folder that holds it")
