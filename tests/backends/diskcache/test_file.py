"""The moment in which a large cached file has no handle, because it is being reopened."""

import errno

import pytest
import trio

from smbfuse.backends.diskcache.backend import CachingBackend
from smbfuse.backends.diskcache.file import Counts
from smbfuse.backends.diskcache.store import Store
from smbfuse.backends.diskcache.writer import Writer
from smbfuse.vfs.backend import Access, Capabilities, FsError
from tests.support.scripted_backend import ScriptedBackend

MIB = 1 << 20


async def test_a_file_that_is_removed_during_its_reopen_does_not_look_short(
    tmp_path, nursery, monkeypatch
):
    monkeypatch.setattr("smbfuse.backends.diskcache.validity.RACY_NANOSECONDS", 0)
    (disk := tmp_path / "disk").mkdir()
    (disk / "f").write_bytes(b"x" * 3 * MIB)
    await trio.sleep(0.02)
    server = ScriptedBackend(disk)
    server.capabilities = Capabilities(times_freeze=True)
    writer = Writer(store := Store(str(tmp_path / "cache")), "", 64 * MIB)
    writer.start()
    backend = CachingBackend(server, store, writer, Counts(), 1.0, nursery)
    file, attr, _ = await backend.open((b"f",), Access())
    await file.read(0, MIB)
    writer.stop(20)
    await file.read_cached(0, 10, attr)
    await trio.sleep(0.6)
    stat = server.stat

    async def stat_and_remove(path):
        found = await stat(path)
        (disk / "f").unlink()
        return found

    server.stat = stat_and_remove
    await file.stat()
    assert await file.read_cached(0, 10, attr) == b"x" * 10
    with pytest.raises(FsError) as failure:
        await file.read(2 * MIB, 10)
    assert failure.value.code == errno.ESTALE
