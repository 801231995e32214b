"""The front door for every SMB source: one share, all of a host's, or the neighborhood."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from smbfuse.backends.settings import SmbSettings
from smbfuse.vfs.backend import Backend, Notices


@asynccontextmanager
async def open_backend(settings: SmbSettings, notices: Notices) -> AsyncIterator[Backend]:
    from smbfuse.backends.smb import open_backend as open_share

    async with open_share(settings, notices) as backend:
        yield backend
