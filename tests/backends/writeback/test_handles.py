"""When the journal's pool opens and closes a file on the server."""

import contextlib
import stat
from unittest.mock import AsyncMock

from smbfuse.backends.writeback.flush.handles import HandlePool
from smbfuse.backends.writeback.model.node import Place
from smbfuse.backends.writeback.model.patch import PieceKind
from smbfuse.backends.writeback.model.states import Move
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.vfs.backend import Access, Attr
from tests.support.tripwire import STEPS, at_each_step, await_step

LOG = Attr(stat.S_IFREG | 0o644, 0, 0, 0, 0, file_id=7)


async def test_the_handle_for_an_append_goes_if_its_file_is_removed_as_a_flush_starts(tmp_path):
    """SMB deletes a file only at its last close, so the name would stay taken for good."""
    with contextlib.closing(Store(str(tmp_path), "//nas/share")) as store:
        journal, file = Journal(store), AsyncMock()
        pool = HandlePool(None, journal)
        node = journal.overlay.adopt(Place(journal.overlay.root, b"log"), LOG, LOG)
        pool.add(node, file, Access(write=True, append=True))
        journal.write(node, PieceKind.APPEND, 0, b"line", None)
        await pool.await_closes(node)
        file.close.assert_not_awaited()
        node.move(Move.START_FLUSH)
        journal.remove(node)
        await pool.await_closes(node)
        file.close.assert_awaited_once()


def test_a_reader_that_comes_during_a_save_keeps_its_version(desk, program):
    """It is opened from the journal, and so has no handle on the server unless a flush adds one."""
    desk.given(**{f"doc{step}": b"old" for step in STEPS})

    def attempt(step):
        with desk.wire.trap("hold reply", step) as trap:
            program.run("with open('draft', 'wb') as f: f.write(b'ours')")
            program.run(f"os.rename('draft', 'doc{step}')")
            await_step(trap, desk.mount)
            program.run(f"f = os.open('doc{step}', os.O_RDONLY)")
        assert desk.mount.sync() == []
        (desk.disk / "theirs").write_bytes(b"theirs")
        (desk.disk / "theirs").rename(desk.disk / f"doc{step}")
        program.run("os.posix_fadvise(f, 0, 0, os.POSIX_FADV_DONTNEED)")
        program.run("assert os.pread(f, 99, 0) == b'ours'; os.close(f)")
        return trap.sprung.is_set()

    at_each_step(attempt)
