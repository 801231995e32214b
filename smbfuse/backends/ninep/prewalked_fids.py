"""Sends walks before they are needed, so that the next change does not wait a round trip for one.

Three patterns are foreseen: making several names in one folder, going back to a file that was just
made, and `rm -r` removing names in the order in which they were listed.

A pre-walked fid shows where its path led a moment ago. That moment is never longer ago than
`actimeo`, nor than the last answer about that path, so the fid is no staler than the caches above.
This is only for 9P2000.L, where a walk has no side effects.
"""

import bisect
import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import trio

import ninep
from ninep.fids import Fid
from ninep.multiplexer import Call
from smbfuse.backends.ninep.server import Attached
from smbfuse.vfs.backend import Path

# An unused walk is dropped after this many seconds plus this many round trips.
_LIFETIME, _LIFETIME_TRIPS = 0.25, 6
# One Twalk takes at most this many names.
_MAX_NAMES = 16
_MAX_WALKS = 64
# Programs go back to what they have just made, to set its times or rename it.
_MAX_MADE = 32
_MAX_LISTED_NAMES = 20_000
_REMOVALS_AHEAD, _LEVELS_AHEAD, _NAMES_AHEAD = 3, 3, 32


class _Prewalk(NamedTuple):
    session: Attached
    root: Fid
    call: Call
    number: int
    expires_at: float


class PrewalkedFids:
    def __init__(self, nursery: trio.Nursery | None, longest: float) -> None:
        """`longest` limits a walk's age in seconds. Without a nursery, nothing is walked ahead."""
        self._nursery = nursery
        self._longest = longest if nursery else 0.0
        self._walks: dict[Path, _Prewalk] = {}
        self._is_sweeping = False
        self._made: dict[Path, None] = {}
        self._made_folders: dict[Path, None] = {}
        # Whether a program has lately asked about a file that it had just made.
        self._goes_back = False
        self._listed: dict[Path, list[bytes]] = {}
        self._listed_names = 0
        self._removed_at = -_LIFETIME

    def walk_ahead(self, session: Attached, path: Path) -> None:
        is_short = len(path) <= _MAX_NAMES and sum(map(len, path)) <= session.mux.msize // 2
        if self._nursery is None or not (self._longest and is_short) or path in self._walks:
            return
        if len(self._walks) >= _MAX_WALKS:
            self.drop(next(iter(self._walks)))
        life = min(self._longest, _LIFETIME + _LIFETIME_TRIPS * (session.round_trip or 0))
        walk = session.fids.start_walk(session.root, path)
        self._walks[path] = _Prewalk(session, session.root, *walk, trio.current_time() + life)
        if not self._is_sweeping:
            self._is_sweeping = True
            self._nursery.start_soon(self._sweep)

    async def walk(self, session: Attached, path: Path, *, again: bool = False) -> Fid:
        """Return a fid for `path`, pre-walked if possible. With `again`, start another
        such walk."""
        early = self._walks.get(path)
        if early and (early.root is not session.root or trio.current_time() > early.expires_at):
            self.drop(path)
        early = self._walks.pop(path, None)
        if again:
            self.walk_ahead(session, path)
        if early is not None:
            # A failure may be out of date, so the path is then walked anew.
            with contextlib.suppress(ninep.ServerError):
                return await session.fids.finish_walk(early.root, len(path), *early[2:4])
        return await session.walk(path)

    def drop(self, path: Path) -> None:
        if (early := self._walks.pop(path, None)) is not None:
            early.session.mux.abandon(early.call)

    def drop_beneath(self, top: Path) -> None:
        for path in [path for path in self._walks if path[: len(top)] == top]:
            self.drop(path)

    async def _sweep(self) -> None:
        while self._walks:
            await trio.sleep(_LIFETIME)
            now = trio.current_time()
            for path in [path for path, early in self._walks.items() if early.expires_at < now]:
                self.drop(path)
        self._is_sweeping = False

    def note_made(self, path: Path, *, is_file: bool) -> None:
        self.drop(path)
        made = self._made if is_file else self._made_folders
        made[path] = None
        if len(made) > _MAX_MADE:
            del made[next(iter(made))]

    def note_closing(self, session: Attached, path: Path) -> None:
        if self._goes_back and path in self._made:
            self._goes_back = False
            self.walk_ahead(session, path)

    async def describe_made(self, session: Attached, path: Path) -> ninep.Stat | None:
        """Describe a new file in one round trip, or return None if that cannot be done.

        The stat of the pre-walked fid goes alongside a fresh walk, and counts if both find one
        file.
        """
        self._goes_back |= path in self._made
        if path not in self._walks:
            self.walk_ahead(session, path)
            return None
        with (
            contextlib.suppress(ninep.ServerError),
            await self.walk(session, path, again=True) as fid,
        ):
            check = session.fids.start_walk(session.root, path)
            try:
                found = await session.dialect.stat(fid)
            except BaseException:
                session.mux.abandon(check[0])
                raise
            with await session.fids.finish_walk(session.root, len(path), *check) as now:
                if now.qid.path == found.qid.path:
                    return found
        self.drop(path)
        return None

    def is_just_made(self, path: Path) -> bool:
        return path in self._made or path in self._made_folders

    def note_listed(self, folder: Path, names: Sequence[bytes]) -> None:
        if not self._longest:
            return
        for path in [path for path in self._walks if path and path[:-1] == folder]:
            self.drop(path)
        self._listed_names += len(names) - len(self._listed.pop(folder, ()))
        if names:
            self._listed[folder] = sorted(names)
        while self._listed_names > _MAX_LISTED_NAMES:
            self._listed_names -= len(self._listed.pop(next(iter(self._listed))))

    def note_removing(self, session: Attached, path: Path) -> None:
        """If this is one of a run of removals, walk to the names that `rm -r` would take next."""
        now = trio.current_time()
        is_one_of_many, self._removed_at = now < self._removed_at + 1, now
        for each in self._removed_next(path) if is_one_of_many else ():
            self.walk_ahead(session, each)

    def _removed_next(self, path: Path) -> Iterator[Path]:
        """Yield the next few names, the folders just above, and each next folder's first name."""
        for level in range(min(len(path), _LEVELS_AHEAD)):
            at = path[: len(path) - level]
            names = self._listed.get(at[:-1], [])
            start = bisect.bisect(names, at[-1])
            later = [(*at[:-1], name) for name in names[start : start + _NAMES_AHEAD]]
            yield from [at] if level else later[:_REMOVALS_AHEAD]
            if first := next((each for each in later if each in self._listed), None):
                while inside := self._listed.get(first):
                    first = (*first, inside[0])
                yield first
