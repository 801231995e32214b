"""Fetches the files and trees that the user has pinned, and keeps them up to date.

A refresh lists every pinned folder on the server, has the replica find out what it lacks
(survey.py), and fetches that. A file's old version stays until all of the new one is here.
"""

import contextlib
import dataclasses
import errno
import os
import stat
from collections.abc import AsyncIterator, Sequence

import trio

from smbfuse.backends.diskcache.file import CachedFile
from smbfuse.backends.diskcache.records import BLOCK
from smbfuse.backends.offline.recorder import Recorder
from smbfuse.backends.offline.records import Content
from smbfuse.backends.offline.state import Pin
from smbfuse.backends.offline.survey import Findings, Survey, is_worth_pinning
from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Buffer,
    File,
    FsError,
    HostDown,
    Path,
    is_unchanged,
    path_of,
    path_text,
)
from smbfuse.vfs.reserved_names import is_valid_name
from smbfuse.vfs.signal import Signal
from smbfuse.vfs.traffic.lane import Lane
from smbfuse.vfs.traffic.pacer import Pacer

# A file up to this size comes with its open.
_HEAD = 128 << 10
# How many folders, small files and large files are fetched at once for a user who is waiting, and
# in the background.
_URGENT, _IDLE = (64, 256, 4), (4, 4, 1)
_BLOCKS_AT_ONCE = 4
# Pins may take this share of the cache's limit. The rest is for what programs read.
_SHARE = 0.9
# The pause between two refreshes is this many times the length of the last look, and at least so
# many seconds. It is shorter once a change has been seen.
_PAUSE_FACTOR, _LEAST_PAUSE, _STALE_PAUSE = 50, 15.0, 1.0
# In the background, each step waits until programs have been quiet for this long, but no longer
# than the second.
_QUIET_SECONDS, _LONGEST_YIELD = 0.2, 1.0
# A refresh for a waiting user starts over so many times if files change meanwhile.
_ROUNDS = 3


class DoesNotFit(Exception):
    def __init__(self, needed: int, room: int, others: int) -> None:
        self.needed, self.room, self.others = needed, room, others


@dataclasses.dataclass
class Progress:
    """What a refresh has still to fetch."""

    files: int = 0
    size: int = 0


class Pins:
    def __init__(self, recorder: Recorder, connectivity: Connectivity) -> None:
        self._recorder, self._replica, self._connectivity = recorder, recorder.replica, connectivity
        self._pins = {path_of(pin.path): pin for pin in self._replica.state.pins}
        # The pins whose files this mount has removed or renamed. They end unless a file takes the
        # name again, as when an editor saves.
        self._vacated: set[Path] = set()
        self._refreshing = trio.Lock()
        self._background = trio.CancelScope()
        self._is_urgent = False
        self._due, self._lane = Signal(), Lane()
        self._problems: dict[Path, str] = {}
        self._look_seconds = 0.0
        self.progress = Progress()
        self._used_at = 0.0
        recorder.on_moved = self._note_moved
        # The last mount may have ended between a change to a pinned file and its survey.
        self._replica.tree.has_stale_pins = bool(self._pins)
        self._publish()

    def note_use(self) -> None:
        """Note that a program needs the server, and so has the link first."""
        self._used_at = trio.current_time()

    def covering(self, path: Path) -> Path | None:
        """Return the nearest pin at or above `path`."""
        above = (path[:depth] for depth in range(len(path), -1, -1))
        return next((each for each in above if each in self._pins), None)

    def _publish(self, *, even_if_same: bool = False) -> None:
        self._replica.tell(self._replica.tree.set_pins, list(self._pins))
        pins = tuple(sorted(self._pins.values()))
        self._replica.update_state(pins=pins, even_if_same=even_if_same)

    def _note_moved(self, source: Path, target: Path | None) -> None:
        if moved := [path for path in self._pins if path[: len(source)] == source]:
            for path in moved:
                if target is not None:
                    new = target + path[len(source) :]
                    self._pins[new] = self._pins[path]._replace(path=path_text(new))
                self._vacated.add(path)
            self._publish()
            self._due.notify()

    async def add(self, paths: Sequence[Path]) -> list[Pin]:
        """Pin the paths and fetch them. If they do not fit, raise `DoesNotFit` and pin none."""
        async with self._turn():
            new = [path for path in paths if path not in self._pins]
            self._pins |= {path: Pin(path_text(path)) for path in new}
            self._replica.tell(self._replica.tree.set_pins, list(self._pins))
            try:
                await self._list(paths)
                findings = await self._survey(verified=paths, publishes=False)
                await self._check_room(findings, new)
            except BaseException:
                with trio.CancelScope(shield=True):
                    await self._remove(new)
                raise
            self._publish(even_if_same=True)
            await self._fetch_all(paths, findings)
            await self._replica.commit()
            return [self._pins.get(path, Pin(path_text(path))) for path in paths]

    async def remove(self, paths: Sequence[Path]) -> None:
        async with self._turn():
            await self._remove(paths)

    def beneath(self, top: Path) -> list[Path]:
        return [path for path in self._pins if path[: len(top)] == top]

    async def _remove(self, paths: Sequence[Path]) -> None:
        for path in paths:
            self._pins.pop(path, None)
        self._publish()
        await self._survey()
        await self._replica.commit()

    async def refresh(self) -> list[Pin]:
        """Bring all pins up to date now, and return those that are not complete."""
        async with self._turn():
            await self._refresh()
            await self._replica.commit()
        return [pin for pin in self._pins.values() if not pin.complete]

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Take over from a refresh in the background, for a user who is waiting."""
        self._background.cancel()
        async with self._refreshing:
            self._is_urgent = True
            try:
                yield
            finally:
                self._is_urgent, self.progress = False, Progress()

    async def run(self) -> None:
        while True:
            if self._connectivity.is_offline and self._replica.tree.has_stale_pins:
                # It is too late to refresh, but the user should see which pins are not complete.
                async with self._refreshing:
                    with contextlib.suppress(FsError):
                        await self._survey()
            await self._connectivity.await_offline(False)
            async with self._refreshing:
                with trio.CancelScope() as self._background, contextlib.suppress(FsError):
                    if not self._refreshing.statistics().tasks_waiting:
                        await self._refresh()
            with trio.move_on_after(max(_LEAST_PAUSE, _PAUSE_FACTOR * self._look_seconds)):
                await self._await_reason()

    async def _await_reason(self) -> None:
        """Return once a pinned file is known to have changed, or the server has been away."""
        while not (self._replica.tree.has_stale_pins or self._connectivity.is_offline):
            with trio.move_on_after(_STALE_PAUSE) as waiting:
                await self._due.wait()
            if not waiting.cancelled_caught:
                break
        await trio.sleep(max(_STALE_PAUSE, _PAUSE_FACTOR * self._look_seconds / 10))

    async def _refresh(self) -> None:
        if not self._pins:
            return
        began = trio.current_time()
        await self._list(list(self._pins))
        findings = await self._survey()
        self._look_seconds = trio.current_time() - began
        try:
            await self._check_room(findings, list(self._pins))
        except DoesNotFit:
            for path, found in findings.items():
                if not found.is_complete:
                    self._problems[path] = "the pins have outgrown the cache; see diskcache_limit="
            await self._survey()
        else:
            await self._fetch_all(list(self._pins), findings)

    async def _check_room(self, findings: dict[Path, Findings], new: Sequence[Path]) -> None:
        outermost = [path for path in findings if not path or self.covering(path[:-1]) is None]
        needed = sum(findings[path].room for path in outermost if path in new)
        others = sum(findings[path].room for path in outermost if path not in new)
        room = int(_SHARE * await self._replica.ask(self._recorder.cache.writer.capacity))
        if needed and needed + others > room:
            raise DoesNotFit(needed, room, others)

    async def _survey(
        self, verified: Sequence[Path] = (), publishes: bool = True
    ) -> dict[Path, Findings]:
        replica, paths = self._replica, list(self._pins)
        replica.follow_cache()
        findings = await replica.ask(
            lambda: Survey(replica.tree, replica.save).run(paths, verified)
        )
        for path, found in findings.items():
            if not found.exists and path in self._vacated:
                self._pins.pop(path, None)
            elif path in self._pins:
                problem = None if found.is_complete else self._problem_of(path, found)
                self._pins[path] = Pin(
                    path_text(path), found.is_complete, found.files, found.size, problem
                )
        self._vacated.difference_update(findings)
        if publishes:
            self._publish()
        return findings

    def _problem_of(self, pin: Path, found: Findings) -> str | None:
        if not found.exists:
            return "it is no longer on the server"
        within = (text for path, text in self._problems.items() if path[: len(pin)] == pin)
        return next(within, "the mount is offline" if self._connectivity.is_offline else None)

    @contextlib.asynccontextmanager
    async def _step(self, path: Path) -> AsyncIterator[None]:
        """Wrap the requests for one path. A failure is noted, and the rest goes on."""
        await self._yield()
        try:
            yield
        except HostDown:
            pass
        except FsError as error:
            if error.code not in GONE:
                self._problems[path] = f"cannot read {path_text(path)!r}: {os.strerror(error.code)}"

    async def _yield(self) -> None:
        with trio.move_on_after(_LONGEST_YIELD):
            while not self._is_urgent and trio.current_time() < self._used_at + _QUIET_SECONDS:
                await trio.sleep_until(self._used_at + _QUIET_SECONDS)

    async def _list(self, pins: Sequence[Path]) -> None:
        """List the folders above the pins, and all beneath them. The replica hears of each."""
        self._problems, tops = {}, set(pins)
        slots = trio.Semaphore((_URGENT if self._is_urgent else _IDLE)[0])

        async def descend(path: Path, above: tuple[int, ...]) -> None:
            try:
                async with self._step(path):
                    entries = await self._recorder.list(path)
                    due.extend(
                        ((*path, name), (*above, attr.file_id))
                        for name, attr in entries
                        if stat.S_ISDIR(attr.mode) and is_valid_name(name)
                        if is_worth_pinning(name, attr, above)
                    )
            finally:
                slots.release()
                listed.notify()

        async def look_at(path: Path) -> None:
            async with self._step(path):
                if not await self._recorder.may_store(path[:-1]):
                    self._problems[path] = "the share forbids offline copies"
                    return
                attr = await self._recorder.stat(path)
                if stat.S_ISDIR(attr.mode) and path in tops:
                    if not (path and any(path[:depth] in tops for depth in range(len(path)))):
                        due.append((path, (attr.file_id,)))
                elif stat.S_ISDIR(attr.mode):
                    # The pin can be reached even through a folder that cannot be listed.
                    with contextlib.suppress(FsError):
                        await self._recorder.list(path)

        due: list[tuple[Path, tuple[int, ...]]] = []
        listed = Signal()
        lineage = {pin[:depth] for pin in pins for depth in range(len(pin) + 1)}
        await gather(look_at, sorted(lineage), slots.value)
        async with plain_nursery() as nursery:
            width = slots.value
            while due or slots.value < width:
                if due and slots.value:
                    slots.acquire_nowait()
                    nursery.start_soon(descend, *due.pop())
                else:
                    await listed.wait()

    async def _fetch_all(self, pins: Sequence[Path], findings: dict[Path, Findings]) -> None:
        for number in range(_ROUNDS if self._is_urgent else 1):
            wanted = {
                path: attr
                for pin in pins
                if (found := findings.get(pin))
                for path, attr in (found.missing if number else found.missing + found.racy)
                if path not in self._problems
            }
            if not wanted or self._connectivity.is_offline:
                break
            self.progress = Progress(len(wanted), sum(attr.size for attr in wanted.values()))
            _, small_at_once, large_at_once = _URGENT if self._is_urgent else _IDLE
            small = [each for each in wanted.items() if each[1].size <= _HEAD]
            large = [each for each in wanted.items() if each[1].size > _HEAD]
            async with plain_nursery() as nursery:
                nursery.start_soon(gather, self._fetch, large, large_at_once)
                await gather(self._fetch, small, small_at_once)
            findings = await self._survey()

    async def _fetch(self, wanted: tuple[Path, Attr]) -> None:
        path, listed = wanted
        async with self._step(path):
            if stat.S_ISLNK(listed.mode):
                await self._recorder.readlink(path)
            else:
                await self._fetch_file(path, listed)
        self.progress.files -= 1

    async def _fetch_file(self, path: Path, listed: Attr) -> None:
        """Read a file through the disk cache, so that it also serves reads while online."""
        cache, changes, replica = self._recorder.cache, self._recorder.changes, self._replica
        asked, head_size = changes.tick(), listed.size * (listed.size <= _HEAD)
        try:
            file, attr, head = await cache.open(path, Access(head=head_size))
        except FsError as error:
            if error.code in GONE and not changes.overtook(path, asked):
                replica.tell(replica.tree.note_absent, path)
            raise
        try:
            assert isinstance(file, CachedFile)
            if file.stream and attr.size:
                raise FsError(errno.ENODEV)
            content = Content(attr, cache.stem_of(path, attr) if file.is_storing else None)
            content.is_pinned, content.is_racy = True, file.is_racy
            if head and len(head) == attr.size:
                await self._keep(content, 0, head)
            elif not await self._fetch_blocks(file, content):
                return
            if not changes.overtook(path, asked):
                replica.tell(replica.tree.replace_content, path, content)
        finally:
            with trio.CancelScope(shield=True), contextlib.suppress(FsError):
                await file.close()

    async def _fetch_blocks(self, file: File, content: Content) -> bool:
        """Return False if the file has changed meanwhile."""
        attr, pacer = content.attr, Pacer(self._lane)

        async def fetch(offset: int) -> bool:
            size = min(BLOCK, attr.size - offset)
            if (data := await file.read_cached(offset, size, attr)) is None:
                await self._yield()
                parts = await pacer.carry(size, lambda at, count: file.read(offset + at, count))
                data = b"".join(parts)
            if len(data) == size:
                await self._keep(content, offset, data)
            return len(data) == size

        at_once = _BLOCKS_AT_ONCE if self._is_urgent else 1
        is_whole = all(await gather(fetch, range(0, attr.size, BLOCK), at_once))
        return is_whole and is_unchanged(attr, await file.stat())

    async def _keep(self, content: Content, offset: int, data: Buffer) -> None:
        self.progress.size -= len(data)
        self._replica.follow_cache()
        self._replica.tell(self._replica.tree.contents.keep, content, offset, data)
        await self._replica.make_room(len(data))
