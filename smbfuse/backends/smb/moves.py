"""The renames under way. Until one ends, the paths of the files that it moves are not known."""

import contextlib
from collections.abc import AsyncIterator

import trio

from smbfuse.vfs.backend import Path


def _on_one_branch(one: Path, other: Path) -> bool:
    return one[: len(other)] == other[: len(one)]


class Moves:
    def __init__(self) -> None:
        self._running: dict[trio.Event, tuple[Path, Path]] = {}

    @contextlib.asynccontextmanager
    async def turn(self, source: Path, target: Path) -> AsyncIterator[None]:
        """Renames that touch one branch of the tree take turns."""
        while await self.wait(source) or await self.wait(target):
            pass
        done = trio.Event()
        self._running[done] = (source, target)
        try:
            yield
        finally:
            del self._running[done]
            done.set()

    async def wait(self, path: Path) -> bool:
        """Wait until no rename touches `path`. True if one did."""
        waited = False
        while ends := [
            done
            for done, (source, target) in self._running.items()
            if _on_one_branch(path, source) or _on_one_branch(path, target)
        ]:
            await ends[0].wait()
            waited = True
        return waited
