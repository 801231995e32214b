"""Changes that come in the middle of an open or a flush of the same name, on a scripted server."""

import contextlib
import errno
import os

import pytest
import trio

from smbfuse.backends.settings import WritebackSettings
from smbfuse.backends.writeback.front.backend import WritebackBackend
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.vfs.backend import Access, Expected, FsError, Owner, Replaced
from tests.support.checks import contents
from tests.support.scripted_backend import ScriptedBackend

DOC, DRAFT = (b"doc",), (b"draft",)


@contextlib.asynccontextmanager
async def journaling(tmp_path):
    """Gives a back end, the server behind it, and that server's folder, which holds `doc`."""
    (disk := tmp_path / "disk").mkdir()
    (disk / "doc").write_bytes(b"first")
    with contextlib.closing(Store(str(tmp_path), "//nas/share")) as store:
        server = ScriptedBackend(disk)
        parts = Components.around(server, Journal(store), WritebackSettings("", "", ""))
        parts.policy.note_writable(())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(parts.flusher.run)
            yield WritebackBackend(parts), server, disk
            nursery.cancel_scope.cancel()


async def write_draft(backend, path=DRAFT, data=b"ours"):
    owner = Owner(os.getuid(), os.getgid())
    file = (await backend.create(path, Access(write=True), 0o644, owner)).file
    await file.write(0, data)
    return await file.close()


async def save(backend, draft, old):
    await backend.rename(DRAFT, DOC, replace=True, expected=Expected(draft), replaced=Replaced(old))


async def deliver(backend):
    await backend.parts.flusher.flush(list(backend.parts.journal.pending))
    assert backend.parts.journal.notes == []


async def open_overtaken_by(change, backend, server, disk):
    """Open `doc`, of which we hold an older version open, and make `change` before the reply."""
    older = await backend.open(DOC, Access())
    (disk / "new").write_bytes(b"theirs")
    (disk / "new").rename(disk / "doc")
    theirs = await backend.stat(DOC)

    async def after(name, *_):
        if name == "open":
            del server.after
            await change(theirs)

    server.after = after
    try:
        return (await backend.open(DOC, Access())).file
    finally:
        await older.file.close()


async def test_a_save_during_an_open_keeps_the_name(tmp_path):
    async with journaling(tmp_path) as (backend, server, disk):
        draft = await write_draft(backend)
        file = await open_overtaken_by(lambda old: save(backend, draft, old), backend, server, disk)
        await file.close()
        await deliver(backend)
        assert contents(disk) == {"doc": b"ours"}


async def test_a_file_that_is_removed_during_an_open_stays_removed(tmp_path):
    async with journaling(tmp_path) as (backend, server, disk):
        with pytest.raises(FsError) as failure:
            await open_overtaken_by(
                lambda old: backend.unlink(DOC, Expected(old)), backend, server, disk
            )
        assert failure.value.code == errno.ENOENT
        await deliver(backend)
        assert contents(disk) == {}


async def test_a_file_that_is_replaced_as_its_flush_starts_never_leaves_its_name_empty(tmp_path):
    async with journaling(tmp_path) as (backend, server, disk):
        file = (await backend.open(DOC, Access(write=True))).file
        await file.write(0, b"edit")
        old, draft = await file.close(), await write_draft(backend)
        flusher, node = backend.parts.flusher, backend.parts.overlay.at(DOC)
        flusher.hurry([node])
        # The flusher marks the node in one step, and its pass begins in the next.
        run = flusher._pass.run

        async def overtaken(each, **keywords):
            if each is node and node.local is not None:
                await save(backend, draft, old)
            return await run(each, **keywords)

        flusher._pass.run = overtaken
        await deliver(backend)
        await deliver(backend)
        assert contents(disk) == {"doc": b"ours"}
        assert server.calls["unlink"] == 0


@pytest.mark.parametrize(
    "trouble", ["is to be made again", "has been made again", "they made again", "moves again"]
)
async def test_a_temporary_file_is_removed_from_a_moved_folder_that(tmp_path, trouble):
    async with journaling(tmp_path) as (backend, server, disk):
        parts, name = backend.parts, backend.parts.temp_names.name_for(backend.parts.overlay.root)
        (disk / "moved").mkdir()
        (disk / "moved" / os.fsdecode(name)).touch()
        folder, flush_pass = parts.overlay.folder((b"d",)), parts.flusher._pass

        async def move_again(request, path):
            if (request, path) == ("list", (b"moved",)):
                del server.before
                (disk / "moved").rename(disk / "again")

        with parts.overlay.pinned(folder):
            if trouble == "moves again":
                server.before = move_again
            elif trouble == "they made again":
                folder.attr = await server.stat((b"moved",))
                (disk / "d").mkdir()
            else:
                await flush_pass._conflicts.remake_folders(folder, FsError(errno.ENOENT))
            if trouble == "has been made again":
                await parts.flusher.flush([folder])
            await flush_pass._in_doubt.remove_temp_file(folder, name)
        assert list(disk.rglob(".smbfuse-part-*")) == []


async def in_a_folder(backend, disk):
    (disk / "d").mkdir()
    backend.parts.policy.note_writable((b"d",))
    return Owner(os.getuid(), os.getgid(), await backend.stat((b"d",)))


async def test_a_folder_that_was_away_for_a_moment_is_no_refusal(tmp_path):
    async with journaling(tmp_path) as (backend, server, disk):
        await in_a_folder(backend, disk)
        await write_draft(backend, (b"d", b"f"))

        async def away(request, *_):
            if request == "create":
                del server.before
                raise FsError(errno.ENOENT)

        server.before = away
        await deliver(backend)
        assert contents(disk / "d") == {"f": b"ours"}


async def test_an_append_follows_its_folder_although_another_flush_missed_that_first(tmp_path):
    async with journaling(tmp_path) as (backend, _, disk):
        access = Access(write=True, append=True, folder=(await in_a_folder(backend, disk)).folder)
        (disk / "d/log").write_bytes(b"old ")
        file = (await backend.open((b"d", b"log"), access)).file
        await file.append(b"line")
        (disk / "d").rename(disk / "moved")
        parts = backend.parts
        folder = parts.overlay.at((b"d",))
        await parts.flusher._pass._conflicts.remake_folders(folder, FsError(errno.ENOENT))
        async with parts.flusher.holding([folder]):
            await parts.flusher.flush([file.node])
        await file.close()
        assert contents(disk / "moved") == {"log": b"old line"}


async def test_a_temporary_file_that_did_not_fit_is_removed_from_its_moved_folder(tmp_path):
    async with journaling(tmp_path) as (backend, server, disk):
        await in_a_folder(backend, disk)
        await write_draft(backend, (b"d", b"f"), bytes(300_000))

        async def fill_and_move(request, *_):
            if request == "write":
                del server.before
                (disk / "d").rename(disk / "moved")
                raise FsError(errno.ENOSPC)

        server.before = fill_and_move
        await backend.parts.flusher.flush(list(backend.parts.journal.pending))
        assert [path.name for path in disk.glob("*/*")] == ["f"]


async def test_an_unanswered_create_is_not_taken_for_a_file_elsewhere_of_a_displaced_name(tmp_path):
    """Such a name is visible, so a program may copy it into another folder."""
    name = b"smbfuse-old-2-0123abcd-f"
    async with journaling(tmp_path) as (backend, server, disk):
        await in_a_folder(backend, disk)
        (disk / os.fsdecode(name)).write_bytes(b"left")
        await write_draft(backend, (b"d", name))

        async def cut_off(request, *_):
            if request == "create":
                del server.before
                raise FsError(errno.EIO)

        server.before = cut_off
        await deliver(backend)
        assert contents(disk / "d") == {os.fsdecode(name): b"ours"}


async def test_a_file_whose_move_to_a_temporary_name_went_unanswered_counts_as_temporary(tmp_path):
    """A write from a dead connection can land late. In a temporary file that is no conflict."""
    async with journaling(tmp_path) as (backend, server, disk):
        (disk / "d").mkdir()
        await write_draft(backend, (b"d", b"f"), data := b"x" * 300_000)

        async def write_late(request, *_):
            if request == "open":
                del server.before
                [temp_file] = (disk / "d").iterdir()
                temp_file.write_bytes(b"x")

        async def lose_reply(request, *_):
            if request == "rename":
                del server.after
                backend.parts.handles.abandon(backend.parts.overlay.at((b"d", b"f")))
                server.before = write_late
                raise FsError(errno.EIO)

        server.after = lose_reply
        await deliver(backend)
        assert contents(disk / "d") == {"f": data}


async def test_a_temporary_file_is_removed_although_a_late_write_has_changed_it(tmp_path):
    async with journaling(tmp_path) as (backend, server, disk):
        (disk / "d").mkdir()
        draft = await write_draft(backend, (b"d", b"f"), b"x" * 300_000)

        async def lose_reply(request, *_):
            if request == "rename":
                del server.after
                is_lost.set()
                raise FsError(errno.EIO)

        async def checked_unlink(path, expected=None):
            found = await server.stat(path)
            if expected and expected.must_be_unchanged and expected.attr.size != found.size:
                raise FsError(errno.ESTALE)
            await unlink(path)

        unlink, server.unlink = server.unlink, checked_unlink
        is_lost, server.after = trio.Event(), lose_reply
        node = backend.parts.overlay.at((b"d", b"f"))
        backend.parts.flusher.hurry([node])
        await is_lost.wait()
        async with backend.parts.flusher.holding([node]):
            [temp_file] = (disk / "d").iterdir()
            temp_file.write_bytes(b"x")
            await backend.unlink((b"d", b"f"), Expected(draft))
        await deliver(backend)
        assert contents(disk / "d") == {}
