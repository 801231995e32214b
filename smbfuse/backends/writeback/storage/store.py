"""The journal's SQLite database: its tables, its transactions, and the room that it needs.

A commit has reached the kernel when it returns, so it survives the death of the daemon. It does not
wait for the disk. SQLite's write-ahead log sees to it that a power cut leaves all commits up to
some point, and none after. `Store.sync` moves that point up to the present.

    about    the source, and a random token that goes into the names of temporary upload files
    nodes    one JSON record for each node (records.py)
    pieces   the pending writes and truncations, with their data
    notes    the conflicts that the user has not been told of
    extras   further values by key, such as the fingerprint of the server's tree and the
             conflicts that have not been settled
"""

import contextlib
import errno
import json
import os
import secrets
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import trio

from smbfuse.backends.writeback.model.patch import Patch, Piece, PieceKind
from smbfuse.backends.writeback.storage import location
from smbfuse.vfs.backend import Buffer, FsError
from smbfuse.vfs.signal import Signal

_SCHEMA = f"""
BEGIN;
CREATE TABLE about (source BLOB, token TEXT);
CREATE TABLE nodes (number INTEGER PRIMARY KEY, is_pending INTEGER, record TEXT);
CREATE TABLE pieces (number INTEGER PRIMARY KEY, node INT, kind INT, offset INT, data BLOB);
CREATE TABLE notes (number INTEGER PRIMARY KEY, path BLOB, text TEXT);
PRAGMA user_version = {location.VERSION};
"""
# Older journals lack this table. Each value is a JSON object that has its own version.
_EXTRAS = "CREATE TABLE IF NOT EXISTS extras (key TEXT PRIMARY KEY, value TEXT)"
PAGE = 8 << 10
# This much of the local disk is kept free, or a quarter of it if that is less, since even emptying
# the journal takes room.
_MARGIN, _MARGIN_SHARE = 64 << 20, 4
# A rough allowance for what one commit writes besides its data.
_ROW = 4 * PAGE

Row = tuple[int, bool, str]


class StoreError(FsError):
    """A failure of the local disk, which must not be taken for a refusal by the server."""


def _failure(error: sqlite3.Error) -> StoreError:
    is_full = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL
    return StoreError(errno.ENOSPC if is_full else errno.EIO, f"cannot use the journal: {error}")


class Store:
    def __init__(self, folder: str, source: str) -> None:
        """Open or create the database in `folder`, whose lock the caller must hold."""
        self.folder = folder
        self._database = database = location.connect(folder)
        space = os.statvfs(folder)
        self.margin = min(_MARGIN, space.f_blocks * space.f_frsize // _MARGIN_SHARE)
        # How many more bytes may be written before the disk's free space is checked again.
        self._room = 0
        # A count of the commits, and its value at the last sync. An earlier daemon may have left
        # commits that are not on the disk yet, so the first sync is never skipped.
        self._commits = 1
        self._synced = 0
        self._are_folders_synced = False
        # About how many bytes have gone into SQLite's log since the `Checkpointer` last emptied it.
        self.logged = 0
        self.longest_log = max(8 * PAGE, self.margin // 4)
        self.log_is_long = Signal()
        try:
            self._set_up(source)
        except BaseException:
            database.close()
            raise

    def _set_up(self, source: str) -> None:
        database = self._database
        if not database.execute("PRAGMA user_version").fetchone()[0]:
            for setting in (
                f"page_size = {PAGE}",
                "auto_vacuum = INCREMENTAL",
                "journal_mode = WAL",
            ):
                database.execute(f"PRAGMA {setting}").fetchall()
            database.executescript(_SCHEMA)
            about = os.fsencode(source), secrets.token_hex(4)
            database.execute("INSERT INTO about VALUES (?, ?)", about)
            database.execute("COMMIT")
        self.token: str = database.execute("SELECT token FROM about").fetchone()[0]

    def check_pages(self) -> None:
        """Raise `sqlite3.Error` if a part of the database is missing or garbled."""
        if (verdict := self._database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])

    def extra(self, key: str) -> dict[str, Any] | None:
        return location.extra(self._database, key)

    def extras(self) -> list[tuple[str, dict[str, Any]]]:
        return list(location.extras(self._database).items())

    def set_extra(self, key: str, value: dict[str, Any]) -> None:
        if self.extra(key) != value:
            self._commits += 1
            try:
                self._database.execute(_EXTRAS)
                self._database.execute(
                    "REPLACE INTO extras VALUES (?, ?)", (key, json.dumps(value))
                )
            except sqlite3.Error as error:
                raise _failure(error) from None

    def close(self) -> None:
        self._database.close()

    def rows(self) -> Iterable[tuple[int, str]]:
        return self._database.execute("SELECT number, record FROM nodes").fetchall()

    def pieces(self) -> Iterator[tuple[int, Piece]]:
        """Yield each piece with the number of its node, the oldest first."""
        query = "SELECT node, number, kind, offset, length(data) FROM pieces ORDER BY number"
        for node, number, kind, offset, size in self._database.execute(query).fetchall():
            yield node, Piece(number, PieceKind(kind), offset, size)

    def notes(self) -> list[tuple[int, bytes, str]]:
        return self._database.execute("SELECT number, path, text FROM notes").fetchall()

    def check_room(self, size: int) -> None:
        """Fail with ENOSPC if a program's change of `size` bytes would eat into the disk's margin.

        Data counts twice, since it is written to the log first and then copied into the database.
        What the log holds now has yet to be copied, however late that checkpoint may come.
        """
        self._room -= 2 * size + _ROW
        if self._room < 0:
            try:
                space = os.statvfs(self.folder)
            except OSError as error:
                raise StoreError(errno.EIO, f"cannot use the journal: {error.strerror}") from None
            free = space.f_bavail * space.f_frsize + self._reusable() - self.logged - self.margin
            # Other programs fill the disk too, so we look again before long.
            self._room = min(free - 2 * size - _ROW, self.margin // 16)
            if self._room < 0 and space.f_blocks:
                raise StoreError(errno.ENOSPC, "the disk that holds the journal is full")

    def _reusable(self) -> int:
        with contextlib.suppress(sqlite3.Error):
            return PAGE * int(self._database.execute("PRAGMA freelist_count").fetchone()[0])
        return 0

    def commit(
        self,
        rows: Sequence[Row],
        gone: dict[str, list[int]],
        piece: tuple[int, Piece, Buffer] | None,
        notes: Sequence[tuple[int, bytes, str]],
        extras: Mapping[str, dict[str, Any] | None],
    ) -> None:
        """Make one transaction. `gone` has the numbers of the rows to delete from each table."""
        database = self._database
        self._commits += 1
        try:
            database.execute("BEGIN")
            if notes:
                database.executemany("INSERT INTO notes VALUES (?, ?, ?)", notes)
            if extras:
                database.execute(_EXTRAS)
                database.executemany("DELETE FROM extras WHERE key = ?", zip(extras))
                kept = [(key, json.dumps(value)) for key, value in extras.items() if value]
                database.executemany("INSERT INTO extras VALUES (?, ?)", kept)
            for table, numbers in gone.items():
                if numbers:
                    database.executemany(f"DELETE FROM {table} WHERE number = ?", zip(numbers))
            database.executemany("REPLACE INTO nodes VALUES (?, ?, ?)", rows)
            if piece is not None:
                node, (number, kind, offset, _), data = piece
                values = number, node, int(kind), offset, data
                database.execute("INSERT INTO pieces VALUES (?, ?, ?, ?, ?)", values)
            database.execute("COMMIT")
        except sqlite3.Error as error:
            with contextlib.suppress(sqlite3.Error):
                database.execute("ROLLBACK")
            raise _failure(error) from None
        self.logged += _ROW + len(rows) * PAGE // 8 + (len(piece[2]) if piece else 0)
        if self.logged >= self.longest_log:
            self.log_is_long.notify()

    def read_piece(self, number: int, start: int, size: int) -> bytes:
        try:
            with self._database.blobopen("pieces", "data", number, readonly=True) as blob:
                blob.seek(start)
                return blob.read(size)
        except sqlite3.Error as error:
            raise _failure(error) from None

    def read(self, patch: Patch, start: int, end: int) -> bytearray:
        """Return a range of the patch's file, with zeros wherever the patch writes nothing."""
        data = bytearray(max(0, end - start))
        for span in patch.within(start, end):
            part = self.read_piece(span.piece, span.skip, span.end - span.start)
            data[span.start - start : span.end - start] = part
        return data

    async def sync(self) -> None:
        """Force all commits so far to the disk, so that a power cut cannot undo them."""

        def sync_log() -> None:
            with open(os.path.join(self.folder, location.DATABASE + "-wal"), "rb") as log:
                os.fdatasync(log.fileno())
            if not self._are_folders_synced:
                location.sync_folders(self.folder)
                self._are_folders_synced = True

        if (commits := self._commits) > self._synced:
            try:
                await trio.to_thread.run_sync(sync_log)
            except OSError as error:
                raise StoreError(errno.EIO, f"cannot flush the journal: {error.strerror}") from None
            self._synced = max(self._synced, commits)
