"""Tells whether a change by this mount has overtaken an answer of the server.

Replies come in any order, so one may be out of date when it arrives:

1. A folder's listing is asked for, and the server reads the folder.
2. We make a file there, and that reply arrives first.
3. The listing arrives without the file, which would then seem not to exist.

So each question notes the tick of a logical clock, and loses against any change since.
"""

from typing import NamedTuple

from smbfuse.vfs.backend import Path

_MAX_REMEMBERED = 20_000


class OwnChanges:
    def __init__(self) -> None:
        self._clock = 0
        # The paths that are being changed, and those of them that are being renamed.
        self._active: dict[Path, int] = {}
        self._moving: dict[Path, int] = {}
        # For each path, the tick at which its last change ended, oldest first, and whether that
        # left the name free. `_moved` has the same ticks for renames alone.
        self._ended: dict[Path, tuple[int, bool]] = {}
        self._moved: dict[Path, int] = {}
        # Changes up to this tick have been forgotten, so any older answer counts as overtaken.
        self._forgotten = 0

    def tick(self) -> int:
        self._clock += 1
        return self._clock

    def making(self, path: Path, *, moves: bool = False) -> "_Change":
        """Wrap a change to `path`. With `moves`, it may change all paths beneath that too."""
        return _Change(self, path, moves)

    def begin(self, path: Path, moves: bool) -> None:
        for table in (self._active, self._moving) if moves else (self._active,):
            table[path] = table.get(path, 0) + 1

    def end(self, path: Path, moves: bool) -> None:
        for table in (self._active, self._moving) if moves else (self._active,):
            if others := table.pop(path) - 1:
                table[path] = others
        self._end(path, False)
        if moves:
            self._moved[path] = self._clock

    def note_vacated(self, path: Path) -> None:
        self._end(path, True)

    def _end(self, path: Path, is_vacated: bool) -> None:
        self._ended.pop(path, None)
        self._ended[path] = self.tick(), is_vacated
        if len(self._ended) > _MAX_REMEMBERED:
            for old in list(self._ended)[: _MAX_REMEMBERED // 2]:
                self._forgotten = self._ended.pop(old)[0]
                self._moved.pop(old, None)

    def moved(self, path: Path, asked: int) -> bool:
        """Whether the path may have come to mean another file since the tick `asked`."""
        above = (path[:depth] for depth in range(1, len(path) + 1))
        is_moved = any(each in self._moving or self._moved.get(each, 0) > asked for each in above)
        tick, is_vacated = self._ended.get(path, (0, False))
        return is_moved or (is_vacated and tick > asked) or asked < self._forgotten

    def overtook(self, path: Path, asked: int) -> bool:
        is_changed = path in self._active or self._ended.get(path, (0,))[0] > asked
        return is_changed or self.moved(path, asked)

    def within(self, folder: Path, asked: int) -> dict[bytes, bool]:
        """Return the names in `folder` that have been changed since the tick `asked`, or are being
        changed, each with whether it is known to be free now."""
        names = {path[-1]: False for path in self._active if path and path[:-1] == folder}
        for path, (tick, is_vacated) in reversed(self._ended.items()):
            if tick <= asked:
                break
            if path and path[:-1] == folder:
                names[path[-1]] = is_vacated
        return names


class _Change(NamedTuple):
    changes: OwnChanges
    path: Path
    moves: bool

    def __enter__(self) -> None:
        self.changes.begin(self.path, self.moves)

    def __exit__(self, *failure: object) -> None:
        self.changes.end(self.path, self.moves)
