"""The queue of the replica, without a mount."""

import stat
import threading

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from smbfuse.backends.diskcache.backend import CachingBackend
from smbfuse.backends.diskcache.file import Counts
from smbfuse.backends.diskcache.store import Store
from smbfuse.backends.diskcache.writer import Writer
from smbfuse.backends.offline.replica import Replica
from smbfuse.backends.offline.state import State
from smbfuse.vfs.backend import Attr, Entry
from tests.support.scripted_backend import ScriptedBackend


@pytest.fixture
async def replica(tmp_path, nursery):
    writer = Writer(store := Store(str(tmp_path / "cache")), "", 64 << 20)
    cache = CachingBackend(ScriptedBackend(tmp_path), store, writer, Counts(), 1.0, nursery)
    return Replica(cache, State())


async def upload(replica, work, finished):
    replica.tell(work)
    await replica.commit(shielded=True)
    finished.append(work)


async def test_a_slow_disk_holds_up_the_uploads_but_not_the_event_loop(replica, nursery):
    is_begun, may_end, finished = threading.Event(), threading.Event(), []

    def write_slowly():
        is_begun.set()
        may_end.wait(20)

    async with trio.open_nursery() as uploads:
        for work in (write_slowly, *[int] * 50):
            uploads.start_soon(upload, replica, work, finished)
        await wait_all_tasks_blocked()
        nursery.start_soon(replica.run)
        await trio.to_thread.run_sync(is_begun.wait)
        await trio.sleep(0.1)
        finished_early = len(finished)
        may_end.set()
    assert (finished_early, len(finished)) == (0, 51)


async def test_no_upload_waits_for_a_replica_that_has_stopped(replica):
    finished = []
    async with trio.open_nursery() as uploads:
        uploads.start_soon(upload, replica, int, finished)
        await wait_all_tasks_blocked()
        with trio.move_on_after(0):
            await replica.run()
        uploads.start_soon(upload, replica, int, finished)
        await wait_all_tasks_blocked()
        finished_alone = len(finished)
        # A shielded wait cannot be cancelled, so a failure would otherwise hang the test.
        uploads.start_soon(replica.run)
        await trio.sleep(0.1)
        uploads.cancel_scope.cancel()
    assert finished_alone == 2


async def test_a_link_count_is_shared_by_the_names_until_we_remove_one(replica):
    tree, listed = replica.tree, Attr(stat.S_IFREG | 0o644, 4, 1, 1, 1, file_id=7, nlink=0)
    tree.note_listing((), [Entry(name, listed) for name in (b"a", b"b")], {})
    tree.note((b"b",), listed._replace(nlink=2))
    assert tree.lookup((b"a",), False).attr.nlink == 2
    tree.removed((b"b",))
    assert tree.lookup((b"a",), False).attr.nlink < 2
