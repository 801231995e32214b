"""Back ends on a test's Samba."""

import contextlib

import pytest
import trio

from smbfuse.backends.settings import Login, SmbSettings
from smbfuse.backends.smb import open_backend
from smbfuse.vfs.backend import Access, FsError, Owner

OWNER = Owner(0, 0)
READ = Access()
WRITE = Access(write=True)
# Samba keeps a durable handle only if the kernel knows nothing of its locks.
DURABLE = {"kernel oplocks": "no", "kernel share modes": "no", "posix locking": "no"}


class Recorder:
    def __init__(self):
        self.broken = []
        self.reconnects = 0
        self.on_break = None

    async def lease_broken(self, lease_key):
        self.broken.append(lease_key)
        if self.on_break:
            await self.on_break()

    def reconnected(self):
        self.reconnects += 1


def settings_for(samba, **changes):
    login = Login(samba.user, samba.password)
    usual = {"host": samba.host, "share": "share", "port": samba.port, "login": login}
    return SmbSettings(**usual | changes)


def connected(samba, notices=None, **changes):
    return open_backend(settings_for(samba, **changes), notices or Recorder())


@contextlib.contextmanager
def fails_with(code):
    with pytest.raises(FsError) as caught:
        yield
    assert caught.value.code == code, caught.value


async def put(backend, path, data=b"", mode=0o644):
    file = (await backend.create(path, WRITE, mode, OWNER)).file
    await file.write(0, data)
    await file.close()


async def get(backend, path):
    file, attr, _ = await backend.open(path, READ)
    try:
        return bytes(await file.read(0, attr.size + 1))
    finally:
        await file.close()


async def names(backend, path=()):
    return sorted(name for name, _ in await backend.list(path) if name not in (b".", b".."))


async def until(condition, seconds=30):
    with trio.fail_after(seconds):
        while not condition():
            await trio.sleep(0.02)
