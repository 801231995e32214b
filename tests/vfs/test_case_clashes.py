"""A server that stores a new name in the case of an earlier one, as Samba 4.17 does."""

import os

from smbfuse.vfs.backend import Entry, Owner
from tests.support.scripted_backend import ScriptedBackend


class StoresCapitals(ScriptedBackend):
    async def mkdir(self, path, mode, owner):
        return await super().mkdir((*path[:-1], path[-1].upper()), mode, owner)

    async def lookup(self, path):
        names = os.listdir(self._at(path[:-1]))
        name = next((name for name in names if name.lower() == path[-1].lower()), path[-1])
        return Entry(name, await self.stat((*path[:-1], name)))


async def test_a_listing_from_before_the_correction_is_not_believed(
    autojump_clock, start, tmp_path
):
    program = await start(StoresCapitals(tmp_path, folds_case=True))
    root, editor = program.system.table.root, program.system.creation._editor
    editor.case_clashes.note(b"a")

    async def before(name, *_):
        # The watcher of `notify` lists a folder even while the kernel has it locked.
        if name == "rename":
            await editor.cache.fetch(root, editor.cache.begin_fetch(root))

    program.backend.before = before
    await program.system.creation.mkdir(root, b"a", 0o755, Owner(0, 0))
    assert list(await program.list()) == os.listdir(tmp_path) == ["a"]
