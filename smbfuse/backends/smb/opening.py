"""Connects the back end for one share, or for a DFS namespace if the share belongs to one."""

import contextlib
from collections.abc import AsyncIterator

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.backend import check_root
from smbfuse.backends.smb.common.names import local_path
from smbfuse.backends.smb.dfs.backend import DfsBackend
from smbfuse.backends.smb.dfs.namespace import Namespace
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import Backend, Notices


@contextlib.asynccontextmanager
async def open_backend(settings: SmbSettings, notices: Notices) -> AsyncIterator[Backend]:
    """Connect, or raise `MountError`. Leaving the context logs off."""
    async with plain_nursery() as nursery:
        namespace = Namespace(settings, notices, nursery)
        prefix = local_path(settings.prefix)
        backend: Backend | None = await namespace.enter(prefix)
        backend = backend or DfsBackend(namespace, prefix, settings)
        await check_root(backend, settings)
        yield backend
        nursery.cancel_scope.cancel()
