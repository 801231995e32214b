"""Mounts a folder through a back end with faults that no real server shows: FOLDER MOUNTPOINT."""

import contextlib
import errno
import logging
import sys

import trio

if "--without-tap" in sys.argv:
    import pyfuse3  # noqa: F401

from smbfuse.fuse.mount import serve
from smbfuse.fuse.settings import KernelSettings
from smbfuse.vfs.backend import FsError
from smbfuse.vfs.settings import VfsSettings
from tests.support.scripted_backend import ScriptedBackend


class Faulty(ScriptedBackend):
    async def before(self, name, *arguments):
        if name == "sync":
            raise FsError(errno.ENOSYS)
        if arguments[:1] == ((b"bug",),):
            raise ZeroDivisionError
        if arguments[:1] == ((b"stuck",),):
            await trio.sleep_forever()
        if arguments[:1] == ((b"slow",),):
            await trio.sleep(1.5)

    def attr(self, found):
        attr = super().attr(found)
        return attr._replace(size=2**64 - 1, mtime=-(2**90), uid=2**40) if attr.size == 13 else attr


logging.basicConfig()
trio.run(
    serve,
    KernelSettings("scripted, é\\", "smbfuse", sys.argv[2]),
    VfsSettings(0, 0),
    lambda notices: contextlib.nullcontext(Faulty(sys.argv[1], round_trip=0)),
    lambda system: None,
)
