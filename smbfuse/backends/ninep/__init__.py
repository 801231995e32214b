"""The back end for 9P, built on the protocol library `ninep`.

9P names a file by a *fid*, a number that the client obtains by *walking* a path. The server
identifies each file by a *qid*, whose `path` field is our file id. Three things make 9P harder than
it looks:

- A file may be *synthetic*, like those in /proc: reading it can block or consume data, and so must
  never be repeated. 9P does not mark such files, so we infer it (file_kind.py).
- Many servers find a fid's file by the path that it was walked to. After a rename, such a fid may
  describe or change another file, so answers are checked against the id that we expect.
- Every step is a round trip, so walks are sent ahead where that is safe (prewalked_fids.py).

Read base.py first. linux.py completes it for 9P2000.L, and plan9.py for 9P2000 and 9P2000.u.
server.py keeps the connection, and reopenable_fid.py and file.py serve open files. Every request
runs within `NinepServer.call`, and may be run again there after a reconnect.
"""

import contextlib
import dataclasses
import stat
from collections.abc import AsyncIterator

import trio

from ninep.dialects import LINUX
from smbfuse.backends.ninep.linux import LinuxBackend
from smbfuse.backends.ninep.plan9 import Plan9Backend
from smbfuse.backends.ninep.server import NinepServer
from smbfuse.backends.settings import NinepSettings
from smbfuse.vfs.backend import Backend, Capabilities, FsError, MountError, Notices


def expected_capabilities(settings: NinepSettings) -> Capabilities:
    """What the back end will probably be able to do, before a dialect has been agreed."""
    backend = LinuxBackend if settings.version in (None, LINUX) else Plan9Backend
    return dataclasses.replace(backend.capabilities, acts_as_caller=settings.attaches_users)


@contextlib.asynccontextmanager
async def open_backend(settings: NinepSettings, notices: Notices) -> AsyncIterator[Backend]:
    """Connect, and choose the back end for the dialect that was agreed, or raise `MountError`."""
    async with trio.open_nursery() as nursery:
        server = NinepServer(settings, notices)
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
