"""The life of an SMB2 handle."""

import enum


class State(enum.IntEnum):
    # Its first open is under way.
    NEW = enum.auto()
    # It has an id, though perhaps on a connection that is gone.
    OPEN = enum.auto()
    # It takes no more requests, and is parked once those under way are over.
    DRAINING = enum.auto()
    # We closed it on the server for a rename. Its next use opens it again, and takes its locks.
    PARKED = enum.auto()
    REOPENING = enum.auto()
    # A reopening was cut short, and the server has nothing of it.
    LOST = enum.auto()
    # It is another file now, or its locks or its data are gone. Only `close` works.
    FAILED = enum.auto()
    CLOSED = enum.auto()


MOVES = {
    State.NEW: {State.OPEN, State.CLOSED},
    State.OPEN: {State.DRAINING, State.REOPENING, State.CLOSED},
    State.DRAINING: {State.OPEN, State.PARKED, State.CLOSED},
    State.PARKED: {State.REOPENING, State.CLOSED},
    State.REOPENING: {State.OPEN, State.PARKED, State.LOST, State.FAILED, State.CLOSED},
    State.LOST: {State.REOPENING, State.CLOSED},
    State.FAILED: {State.CLOSED},
    State.CLOSED: set(),
}
