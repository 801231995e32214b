import math
import os
import random

import pytest

from smbfuse.vfs.backend import Owner
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.names.readdir import OpenFolder
from smbfuse.vfs.settings import VfsSettings
from tests.support.scripted_backend import ScriptedBackend


class NoKernel:
    maps_direct_files = False

    def drop_attributes(self, number):
        return True

    async def drop_data(self, number):
        pass


class Program:
    """Uses the file system as the kernel would for a program, by path."""

    def __init__(self, system):
        self.system, self.backend = system, system.backend

    async def find(self, path):
        node = self.system.table.root
        for name in filter(None, os.fsencode(path).split(b"/")):
            node = (await self.system.estale_retry.find(node, name)).node
            if node is None:
                return None
            self.system.table.count_lookup(node)
        return node

    async def split(self, path):
        folder, name = os.path.split(path)
        return await self.find(folder), os.fsencode(name)

    async def stat(self, path):
        node = await self.find(path)
        await self.system.revalidator.refresh(node)
        return node.attr

    async def list(self, path=""):
        opened, found, cookie = OpenFolder(await self.find(path)), {}, 0

        def emit(name, node, lifetime, next_cookie):
            nonlocal cookie
            found[os.fsdecode(name)], cookie = node, next_cookie
            return True

        while True:
            before = cookie
            await self.system.folders.read(opened, cookie, emit)
            if cookie == before:
                return {name: node for name, node in found.items() if name not in (".", "..")}

    async def open(self, path, flags=os.O_RDONLY):
        return await self.system.open(await self.find(path), flags)

    async def create(self, path):
        flags = os.O_RDWR | os.O_EXCL
        opened = await self.system.creation.create(
            *await self.split(path), 0o644, flags, Owner(0, 0)
        )
        self.system.table.count_lookup(opened.node)
        return opened

    async def read(self, path, most=math.inf, block_size=128 << 10):
        opened, data = await self.open(path), bytearray()
        while block := await opened.read(len(data), min(block_size, most - len(data))):
            data += block
        self.system.opener.release(opened)
        return data

    async def remove(self, path):
        is_folder = (await self.find(path)).folder is not None
        await self.system.removal.remove(*await self.split(path), is_folder=is_folder)

    async def rename(self, old, new):
        await self.find(old)
        await self.find(new)
        await self.system.renaming.rename(*await self.split(old), *await self.split(new), True)

    def forget_all(self):
        for node in list(self.system.table._by_number.values()):
            self.system.table.forget(node.number, node.lookups)


@pytest.fixture(autouse=True)
def seeded_scheduler(monkeypatch):
    """Counts of round trips and bytes depend on the order in which trio runs its tasks."""
    monkeypatch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)
    monkeypatch.setattr("trio._core._run._r", random.Random(1))


@pytest.fixture
def start(tmp_path, nursery, caplog):
    """Starts a file system over `tmp_path`. Background failures fail the test."""

    async def start(backend=None, **settings):
        backend = backend or ScriptedBackend(tmp_path)
        root = await backend.stat(())
        backend.calls.clear()
        return Program(
            FileSystem(backend, root, VfsSettings(0, 0, **settings), NoKernel(), nursery)
        )

    yield start
    assert not [record for record in caplog.get_records("call") if record.exc_info]
