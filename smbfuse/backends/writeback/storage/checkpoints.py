"""Keeps the journal's files small, on a thread, so that no call waits behind the local disk.

SQLite appends each commit to its log. A checkpoint copies the log into the database, and the log
starts over only if no commit has come in between. So we copy most of it while only large writers
wait, and then the small rest while all changes do. Calls that change nothing never wait.
"""

import contextlib
import math
import sqlite3
from collections.abc import Callable, Iterator

import trio

from smbfuse.backends.writeback.storage import location
from smbfuse.backends.writeback.storage.store import PAGE, Store
from smbfuse.vfs.signal import Signal

# A writer counts as large once its file has this many pending bytes.
_LARGE = 256 << 10
_IDLE_SECONDS, _RETRY_SECONDS = 2.0, 1.0


class Checkpointer:
    """Empties SQLite's log when it grows long, and shrinks the database when it is idle."""

    def __init__(self, store: Store) -> None:
        self._store = store
        # Changes to files that have at least this many pending bytes have to wait.
        self._paused_from = math.inf
        self._resumed = Signal()

    async def await_turn(self, unsent: int = 0) -> None:
        """Wait until a change may be committed. `unsent` is its file's pending bytes."""
        while unsent >= self._paused_from:
            await self._resumed.wait()

    @contextlib.contextmanager
    def _pausing(self, unsent: int) -> Iterator[None]:
        self._paused_from = unsent
        try:
            yield
        finally:
            self._paused_from = math.inf
            self._resumed.notify()

    async def run(self) -> None:
        store, logged, is_tidy = self._store, None, False
        with contextlib.closing(location.connect(store.folder)) as database:

            async def on_thread(work: Callable[[sqlite3.Connection], bool]) -> bool:
                try:
                    return await trio.to_thread.run_sync(work, database)
                except sqlite3.Error:
                    # The disk is full or failing, which the next commit will report.
                    return False

            while True:
                with trio.move_on_after(_IDLE_SECONDS):
                    while store.logged < store.longest_log:
                        await store.log_is_long.wait()
                if store.logged >= store.longest_log:
                    with self._pausing(_LARGE):
                        is_done = await on_thread(_copy_log)
                        self._paused_from = 0
                        is_done = is_done and await on_thread(_restart_log)
                    if is_done:
                        store.logged, logged = 0, None
                    else:
                        await trio.sleep(_RETRY_SECONDS)
                elif store.logged != logged:
                    logged, is_tidy = store.logged, False
                elif not is_tidy:
                    with self._pausing(0):
                        is_tidy = await on_thread(lambda it: _shrink(it, store.longest_log))
                    logged = store.logged = 0


def _copy_log(database: sqlite3.Connection, mode: str = "PASSIVE") -> bool:
    """Make a checkpoint, and return whether it ran without being blocked."""
    return not database.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()[0]


def _restart_log(database: sqlite3.Connection) -> bool:
    is_done = _copy_log(database) and _copy_log(database, "RESTART")
    _begin_log(database)
    return is_done


def _begin_log(database: sqlite3.Connection) -> None:
    """Make an empty commit. The first commit to a log that starts over waits for the disk, and that
    had better happen on this thread than in a program's call.
    """
    database.execute(f"PRAGMA user_version = {location.VERSION}")


def _shrink(database: sqlite3.Connection, most: int) -> bool:
    """Give unused pages back to the disk. False if there are more to give.

    Whatever this writes passes through the log first. So it writes no more than it frees, and no
    more than `most` bytes at a time.
    """
    _copy_log(database, "TRUNCATE")
    total, free = (
        PAGE * int(database.execute(f"PRAGMA {count}").fetchone()[0])
        for count in ("page_count", "freelist_count")
    )
    is_rebuilt = total - free <= min(free, most)
    try:
        if is_rebuilt:
            database.execute("VACUUM")
        elif free:
            database.executescript(f"PRAGMA incremental_vacuum({most // 2 // PAGE})")
    finally:
        _copy_log(database, "TRUNCATE")
    _begin_log(database)
    return is_rebuilt or free <= most // 2


def shrink_now(store: Store) -> None:
    """Shrink the database at the end of a mount that leaves its journal behind."""
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(location.connect(store.folder)) as database,
    ):
        while not _shrink(database, store.longest_log):
            pass
