"""Tells ordinary files from synthetic ones, which 9P does not mark.

The difference matters, since a read of a synthetic file may block or consume data, and so must not
be cached, sent ahead or repeated. A file with a length is taken as ordinary, unless it is a queue,
append-only or exclusive. An empty file may be either. It is served as a stream, which is right for
both, until it has grown as only an ordinary file does.
"""

import enum

import ninep
from ninep.records import QTAPPEND, QTEXCL

# The device letters of Plan 9's pipes and networks, whose length is the bytes in their queue.
_QUEUES = frozenset(b"|I")


class FileKind(enum.Enum):
    ORDINARY = enum.auto()
    UNDECIDED = enum.auto()
    SYNTHETIC = enum.auto()


def is_queue(found: ninep.Stat) -> bool:
    return found.plan9_type in _QUEUES


def plan9_kind(found: ninep.Stat) -> FileKind:
    if is_queue(found) or found.qid.type & (QTAPPEND | QTEXCL):
        return FileKind.SYNTHETIC
    return FileKind.ORDINARY if found.size else FileKind.UNDECIDED


class GrowthWatch:
    """Watches a file that was empty when it was opened, for signs that it is ordinary."""

    def __init__(self, empty: ninep.Stat, has_queues: bool) -> None:
        self._empty = empty
        self._has_queues = has_queues
        self._reached = 0
        self._transfers = 0
        self._next_stat = 1

    def note_transfer(self, offset: int, count: int) -> None:
        if count:
            self._reached = max(self._reached, offset + count)
            self._transfers += 1

    def is_stat_due(self) -> bool:
        """Whether to ask for the length now. The gaps double, to spare a busy control file."""
        is_due = self._transfers >= self._next_stat
        if is_due:
            self._next_stat = 2 * self._transfers
        return is_due

    def shows_ordinary(self, now: ninep.Stat) -> bool:
        if not (now.size and self._has_queues):
            return bool(now.size)
        # A queue has a length too. But a write does not move its mtime, and a read shortens it.
        was_written = (now.mtime, now.qid.version) != (self._empty.mtime, self._empty.qid.version)
        return was_written and now.size >= self._reached
