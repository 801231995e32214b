"""The life cycle of a node: its states, and the one table of the moves between them.

A node has three states at a time, because three parties act on it independently. Programs give it
a name and take that away (`LocalState`). The server catches up with them later (`RemoteState`).
And the flusher may be at work on it meanwhile (`FlushState`). So a program can remove a file while
its upload is running. Each move belongs to one of the three, and leaves the other two alone.

    a small new file       VISIBLE              ABSENT -> PRESENT
    a large new file       VISIBLE              ABSENT -> PRESENT -> TEMPORARY -> PRESENT
    a removed file         VISIBLE -> REMOVED   PRESENT -> ABSENT

A move records something that has already happened, often on the server. To refuse one would leave
the journal believing something false, which is how data gets lost. So a move that the table lacks
is logged as a bug, with a traceback that fails the tests, and is then made all the same.
"""

import enum
import logging

log = logging.getLogger(__name__)


class _Enum(enum.Enum):
    # Enum's own hash is written in Python, and one flush looks up some twenty members.
    __hash__ = object.__hash__


class LocalState(_Enum):
    """What programs see of a node. `Node.local` is set only in the state VISIBLE."""

    # It has no name here, and not because a program removed it. It has yet to enter the overlay,
    # or has left it. A program that has it open can still use it.
    DETACHED = enum.auto()
    VISIBLE = enum.auto()
    # Its file on the server, if it has one, is to be deleted.
    REMOVED = enum.auto()
    # A program has renamed another file over it. It stays on the server until that file can take
    # its name in one step, so that other clients never find the name missing.
    REPLACED = enum.auto()


class RemoteState(_Enum):
    """What the server has of a node. `Node.remote` is set in every state but ABSENT."""

    ABSENT = enum.auto()
    # It is an ordinary file or folder, which other clients may change at any time.
    PRESENT = enum.auto()
    # A program's `create` went straight to the server, and the file has been neither synced nor
    # locked since. If it grows large while it is still empty there, it is made TEMPORARY, so that
    # other clients do not see a part of it.
    PLACEHOLDER = enum.auto()
    # It is a temporary upload file, whose name no other client has reason to touch.
    TEMPORARY = enum.auto()


class FlushState(_Enum):
    """Whether a flush is sending a node's changes. At most one may be."""

    IDLE = enum.auto()
    FLUSHING = enum.auto()


State = LocalState | RemoteState | FlushState


class Move(_Enum):
    """An event in the life of a node. `MOVES` says what each one means."""

    ENTER = enum.auto()
    RENAME = enum.auto()
    REMOVE = enum.auto()
    REPLACE = enum.auto()
    ROLL_BACK = enum.auto()
    TAKE_REMOTE_NAME = enum.auto()
    ABANDON_UPLOAD = enum.auto()
    DETACH = enum.auto()

    APPEAR = enum.auto()
    HOLD_PLACE = enum.auto()
    END_PLACEHOLDER = enum.auto()
    MARK_TEMPORARY = enum.auto()
    RENAME_ON_SERVER = enum.auto()
    PUBLISH = enum.auto()
    VANISH = enum.auto()

    START_FLUSH = enum.auto()
    END_FLUSH = enum.auto()


DETACHED, VISIBLE, REMOVED, REPLACED = LocalState
ABSENT, PRESENT, PLACEHOLDER, TEMPORARY = RemoteState
IDLE, FLUSHING = FlushState

# For each move, the states in which it is allowed, and where it leads from each of them. From any
# other state it leads to where its first entry does.
MOVES: dict[Move, dict[State, State]] = {
    # A program makes it, or first uses a file that the server has.
    Move.ENTER: {DETACHED: VISIBLE},
    # A program renames it, or it becomes a conflict copy.
    Move.RENAME: {VISIBLE: VISIBLE},
    Move.REMOVE: {VISIBLE: REMOVED},
    Move.REPLACE: {VISIBLE: REPLACED},
    # One of the last three could not be committed, so the program's call fails.
    Move.ROLL_BACK: {VISIBLE: VISIBLE, REMOVED: VISIBLE, REPLACED: VISIBLE},
    # Programs see it where the server has it: our change was given up, or the rename was not
    # journaled, or it was another client's.
    Move.TAKE_REMOTE_NAME: dict.fromkeys(LocalState, VISIBLE),
    # Our change was given up, and all that is left to do is to delete its temporary upload file.
    Move.ABANDON_UPLOAD: dict.fromkeys(LocalState, REMOVED),
    # It has lost its name outside the journal, or nothing needs the node any more.
    Move.DETACH: dict.fromkeys(LocalState, DETACHED),
    #
    # We have made it on the server, or found it there.
    Move.APPEAR: {ABSENT: PRESENT},
    Move.HOLD_PLACE: {PRESENT: PLACEHOLDER},
    Move.END_PLACEHOLDER: {PLACEHOLDER: PRESENT},
    # In these two, it is ABSENT if it was detached while the request was in flight. An open file
    # that was detached can also turn up again under another name.
    Move.MARK_TEMPORARY: {PRESENT: TEMPORARY, TEMPORARY: TEMPORARY, ABSENT: ABSENT},
    Move.RENAME_ON_SERVER: {
        PRESENT: PRESENT, PLACEHOLDER: PLACEHOLDER, TEMPORARY: TEMPORARY, ABSENT: PRESENT,
    },
    # A temporary upload file has been given an ordinary name.
    Move.PUBLISH: {TEMPORARY: PRESENT},
    # It has been deleted, or found missing, or we no longer keep track of it.
    Move.VANISH: dict.fromkeys(RemoteState, ABSENT),
    #
    Move.START_FLUSH: {IDLE: FLUSHING},
    Move.END_FLUSH: {FLUSHING: IDLE},
}  # fmt: skip


def usual_result(move: Move) -> State:
    return next(iter(MOVES[move].values()))


def next_state(state: State, move: Move) -> State:
    """Look the move up in the table. This never fails: see the top of the module."""
    try:
        return MOVES[move][state]
    except KeyError:
        text = "internal error: a journal node made the move %s in the state %s"
        log.exception(text, move.name, state.name, stack_info=True)
        return usual_result(move)
