"""The 9P back end."""

import contextlib
import stat
from collections.abc import AsyncIterator

import trio

from ninep.dialects import LINUX
from smbfuse.backends.ninep.linux import LinuxBackend
from smbfuse.backends.ninep.plan9 import Plan9Backend
from smbfuse.backends.ninep.server import Server
from smbfuse.backends.settings import NinepSettings
from smbfuse.vfs.backend import Backend, FsError, MountError, Notices


@contextlib.asynccontextmanager
async def open_backend(settings: NinepSettings, notices: Notices) -> AsyncIterator[Backend]:
    async with trio.open_nursery() as nursery:
        server = Server(settings, notices)
        await nursery.start(server.link.run)
        is_linux = server.session.dialect.version == LINUX
        backend = LinuxBackend(server, nursery) if is_linux else Plan9Backend(server)
        where = f"the aname {settings.aname!r} of {settings.address}"
        try:
            root = await backend.stat(())
            await server.tell_users_apart()
        except FsError as error:
            raise MountError(f"cannot read {where}: {error}; check -a") from None
        if not stat.S_ISDIR(root.mode):
            raise MountError(f"{where} is not a folder; check -a")
        yield backend
        nursery.cancel_scope.cancel()
