"""The pending state of a writeback mount, and every way in which it changes.

Two parties change it. A program's change is committed to the database before its call returns, and
is rolled back in memory if that fails. A flush records what it is about to send (`begin`), and
later what it has achieved (`record_remote`, `record_flushed`). The achievements only ride along
with the next commit of any kind: if they are lost in a crash, the record of the request is still
there, and the next mount finds out its outcome from the server.

No method here awaits, so each is atomic towards other tasks.
"""

import contextlib
import logging
import operator
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import trio

from smbfuse.backends.writeback.model.node import NO_CHANGES, Attempt, Node, Place, boot_time
from smbfuse.backends.writeback.model.overlay import ROOT, Overlay
from smbfuse.backends.writeback.model.patch import Patch, Piece, PieceKind
from smbfuse.backends.writeback.model.stable_attrs import StableAttrs, local_id
from smbfuse.backends.writeback.model.states import Move
from smbfuse.backends.writeback.storage import records
from smbfuse.backends.writeback.storage.bases import Bases
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.backends.writeback.storage.unsettled import NOTICE, Conflict, Unsettled
from smbfuse.vfs.backend import Attr, Buffer, Changes, Owner, Path, is_unchanged
from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.reserved_names import is_silly_name, is_upload_name

log = logging.getLogger(__name__)

# What a pending node counts for against the journal's limit, besides its data.
_NODE_WEIGHT = 1024
_BLOCK = 4096
# The fields that a program's change of a name or of attributes may alter, besides the local place.
_ROLLED_BACK = ("attr", "changes", "patch", "uid", "error", "failures", "version")
_state_of = operator.attrgetter(*_ROLLED_BACK)


class ConflictNote(NamedTuple):
    """A message about a conflict. It is kept until `smbfuse sync` has shown it to the user."""

    number: int
    path: bytes
    text: str


def now_ns() -> int:
    """Return the time, rounded down to the 100 ns that SMB can store."""
    return time.time_ns() // 100 * 100


def _in_blocks(size: int) -> int:
    return size + -size % _BLOCK


class Journal:
    """The overlay of nodes, kept in step with its copy in `store`, from which it is first read."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.overlay = Overlay(self._forget)
        self.stable_attrs = StableAttrs()
        # Each pending node, with its shares of `weight` and `growth`. The weight counts against the
        # journal's limit, and the growth against the server's free space.
        self.pending: dict[Node, tuple[int, int]] = {}
        self.weight = self.growth = 0
        # The room on the server that flushes have taken so far.
        self.flushed_growth = 0
        self.notes = [ConflictNote(*row) for row in store.notes()]
        self.bases, self.unsettled = Bases(store), Unsettled(store.extras())
        # The flusher sets this, to hear of each node that may have become due.
        self.on_change: Callable[[Node], None] = lambda node: None
        self._clock = 0
        # A program's change has yet to be committed, so nothing may be deleted for it.
        self._may_roll_back = False
        self._last_piece = 0
        # The nodes that have a row in the database. The root needs none.
        self._stored: set[Node] = {self.overlay.root}
        # What the next commit has to write, and to delete from each table.
        self._uncommitted: set[Node] = set()
        self._gone: dict[str, list[int]] = {"nodes": [], "pieces": [], "notes": []}
        self._new_notes: list[ConflictNote] = []
        self._recover()

    def tick(self) -> int:
        """Advance the logical clock, by which changes, flushes and questions are ordered."""
        self._clock += 1
        return self._clock

    def _recover(self) -> None:
        overlay = self.overlay
        decoded = [records.decode(*row) for row in self.store.rows()]
        nodes = {node.number: node for node, _ in decoded} | {ROOT: overlay.root}
        overlay.new_number(above=max([*nodes, *(note.number for note in self.notes)]))
        overlay.new_number(above=max(self.unsettled.conflicts, default=0))
        for node, record in decoded:
            overlay.load(node, records.places(record, nodes))
            records.restore_save(node, record, nodes)
            node.is_recovered = True
            self._stored.add(node)
            if node.seen is not None and node.seen.file_id != node.attr.file_id:
                self.stable_attrs.bind(node.seen.file_id, node.attr.file_id)
        for number, piece in self.store.pieces():
            self._last_piece = piece.number
            if piece.kind is not PieceKind.BEFORE and (patch := nodes[number].patch) is not None:
                patch.add(piece)
        self.bases.recover(node for node, _ in decoded)
        for node, _ in decoded:
            if node.patch is not None:
                node.attr = node.attr._replace(size=node.patch.size, allocated=None)
            if node.local is not None and is_silly_name(node.local.name):
                # It was removed while it was open, and its programs have lost it with the last
                # mount.
                overlay.set_local(node, None, Move.REMOVE)
            self._changed(node)

    def commit(self, piece: tuple[int, Piece, Buffer] | None = None) -> None:
        """Write all that has changed in one transaction, with a new piece of a node if one is
        given.
        """
        extras = self.unsettled.uncommitted
        if not (
            piece or self._uncommitted or self._new_notes or extras or any(self._gone.values())
        ):
            return
        saved, unsaved = set[Node](), list(self._uncommitted)
        while unsaved:
            saved.add(node := unsaved.pop())
            # A record refers to its folders by number, so those need rows too.
            for place in (node.local, node.remote, node.in_flight):
                if place and place.folder not in self._stored and place.folder not in saved:
                    unsaved.append(place.folder)
        rows = [(node.number, node.is_pending, records.encode(node)) for node in saved]
        self.store.commit(rows, self._gone, piece, self._new_notes, extras)
        extras.clear()
        self._stored |= saved
        self._uncommitted, self._new_notes = set(), []
        self._gone = {table: [] for table in self._gone}

    def _forget(self, node: Node) -> None:
        self._uncommitted.discard(node)
        if node in self._stored:
            self._stored.remove(node)
            self._gone["nodes"].append(node.number)

    def _changed(self, node: Node) -> None:
        """Note that a program has changed the node."""
        node.version, node.changed_at = self.tick(), trio.current_time()
        if node not in self.pending:
            node.since, node.pending_at = node.version, node.changed_at
        # What the server refused no longer matters once the file has been removed.
        if node.error is not None and node.local is None:
            node.error, node.failures = None, 0
        self.review(node)

    def review(self, node: Node) -> None:
        """Bring the totals, the flusher and the overlay up to date after any change to the node."""
        # A removed file's data is dropped, unless it is needed to recognize a write in flight.
        if node.local is None and not node.is_flushing and node.attempt is None:
            self._drop_pieces(node)
            node.changes = NO_CHANGES
        self._uncommitted.add(node)
        weight, growth = self.pending.get(node, (0, 0))
        self.weight -= weight
        self.growth -= growth
        if node.is_pending:
            weight, growth = _NODE_WEIGHT + (node.patch.weight if node.patch else 0), node.growth
            self.pending[node] = weight, growth
            self.weight += weight
            self.growth += growth
        else:
            self.pending.pop(node, None)
            node.error, node.failures = None, 0
            self.unsettled.forget_refusal(node.number)
        if node.patch is None and not self._may_roll_back:
            self.bases.drop(node)
        self.on_change(node)
        self.overlay.prune(node)

    def _drop_pieces(self, node: Node) -> None:
        if node.patch is not None:
            self._gone["pieces"] += (piece.number for piece in node.patch.pieces)
            node.patch = node.temp_progress = None

    def _add_piece(self, node: Node, kind: PieceKind, offset: int, data: Buffer) -> Piece:
        self._last_piece += 1
        piece = Piece(self._last_piece, kind, offset, len(data))
        self._uncommitted.add(node)
        self.commit((node.number, piece, data))
        return piece

    def _names_changed(self, folder: Node, subfolders: int) -> None:
        """Update a folder's times and link count, as a local file system does when its names
        change.
        """
        now, links = now_ns(), folder.attr.nlink
        # A link count of 1 says that the server does not count subfolders.
        links = max(2, links + subfolders) if links > 1 else links
        folder.attr = folder.attr._replace(mtime=now, ctime=now, nlink=links)
        if folder.changes.mtime is not None:
            folder.changes = folder.changes._replace(mtime=None)
            self.review(folder)

    # What programs do. Each of these commits, and changes nothing if that fails.

    @contextlib.contextmanager
    def _atomically(self, *touched: Node | None) -> Iterator[None]:
        """Commit what the block does to these nodes, or else roll it back in memory."""
        nodes = list(dict.fromkeys(node for node in touched if node is not None))
        before = [(node, node.local, _state_of(node)) for node in nodes]
        spent = len(self._gone["pieces"])
        for node in nodes:
            node.pins += 1
        try:
            self._may_roll_back = True
            yield
            self.commit()
        except BaseException:
            del self._gone["pieces"][spent:]
            for node, local, state in before:
                if node.local != local:
                    self.overlay.set_local(node, local, Move.ROLL_BACK if local else Move.DETACH)
                for field, value in zip(_ROLLED_BACK, state, strict=True):
                    setattr(node, field, value)
            for node in nodes:
                if node is not self.overlay.root:
                    self.review(node)
            raise
        finally:
            self._may_roll_back = False
            for node in nodes:
                node.pins -= 1
                if node.patch is None:
                    self.bases.drop(node)
                if node.is_folder and node.seen is not None:
                    self.stable_attrs.note_shown(node.attr)
                self.overlay.prune(node)

    def make(
        self, place: Place, attr: Attr, owner: Owner, target: bytes = b"", old: Node | None = None
    ) -> Node:
        """`old` is the file that this one is a later version of."""
        number = self.overlay.new_number()
        node = Node(number, attr._replace(file_id=local_id(number)))
        node.owner, node.target, node.uid = owner._replace(folder=None), target, caller_uid()
        node.note_saved_over(old)
        with self._atomically(node, place.folder):
            self.overlay.set_local(node, place, Move.ENTER)
            self._names_changed(place.folder, node.is_folder)
            self._changed(node)
        return node

    def write(
        self, node: Node, kind: PieceKind, offset: int, data: Buffer, uid: int | None
    ) -> None:
        """Add a write, an append or a truncation to the node's patch, for the user `uid`."""
        before = node.patch, node.attr, node.changes, node.uid
        patch = node.patch or Patch(node.attr.size)
        # A truncation to nothing makes all earlier pieces useless, unless a flush needs them.
        is_emptied = (
            kind is PieceKind.TRUNCATE and not offset and not (node.is_flushing or node.attempt)
        )
        spent = [piece.number for piece in patch.pieces] if is_emptied else []
        if spent:
            patch = Patch(patch.origin)
            self._gone["pieces"] += spent
        now = now_ns()
        node.patch, node.uid = patch, uid
        allocated, covered = node.attr.allocated, patch.covered
        node.attr = node.attr._replace(mtime=now, ctime=now, allocated=None)
        if node.changes.mtime is not None:
            node.changes = node.changes._replace(mtime=None)
        try:
            patch.add(self._add_piece(node, kind, offset, data))
        except BaseException:
            node.patch, node.attr, node.changes, node.uid = before
            del self._gone["pieces"][len(self._gone["pieces"]) - len(spent) :]
            raise
        if allocated is not None:
            allocated += _in_blocks(max(0, patch.covered - covered))
            allocated = min(allocated, _in_blocks(patch.size))
        node.attr = node.attr._replace(size=patch.size, allocated=allocated)
        self._changed(node)
        # Its record has just been saved.
        self._uncommitted.discard(node)

    def change(self, node: Node, changes: Changes, shown: Changes) -> None:
        """Add `changes` to the pending attributes. `shown` is what the server will make of them."""
        with self._atomically(node):
            node.attr = shown.applied_to(node.attr)._replace(ctime=now_ns())
            node.changes, node.uid = node.changes.then(changes), caller_uid()
            self._changed(node)

    def rename(self, node: Node, place: Place, replaced: Node | None) -> None:
        assert node.local is not None
        left = node.local.folder
        with self._atomically(node, replaced, left, place.folder):
            if replaced is not None:
                self._remove(replaced, Move.REPLACE)
            self.overlay.set_local(node, place, Move.RENAME)
            node.uid, node.error = caller_uid(), None
            self._names_changed(left, -node.is_folder)
            self._names_changed(place.folder, node.is_folder)
            self._changed(node)
        if replaced is not None:
            self._empty(replaced)

    def remove(self, node: Node) -> None:
        assert node.local is not None
        with self._atomically(node, node.local.folder):
            self._remove(node, Move.REMOVE)
        self._empty(node)

    def _remove(self, node: Node, move: Move) -> None:
        assert node.local is not None
        self._names_changed(node.local.folder, -node.is_folder)
        self.overlay.set_local(node, None, move)
        node.uid = caller_uid()
        self._changed(node)

    def _empty(self, removed: Node) -> None:
        """Detach what a removed folder still seems to hold, which another client has removed."""
        for _, inside in list(removed.local_names.items()):
            self.overlay.detach(inside)

    # What flushes do.

    def begin(
        self,
        node: Node,
        in_flight: Place | None,
        attempt: Attempt | None,
        before: Buffer | None = None,
    ) -> None:
        """Record a request that is about to be sent, so that its effect can be recognized later.

        `in_flight` is the name that it makes, `attempt` the data that it writes, and `before` the
        bytes that it overwrites. The caller must `commit` before it sends the request.
        """
        self.overlay.set_in_flight(node, in_flight)
        node.attempt = attempt
        self._uncommitted.add(node)
        if attempt is not None and before is not None:
            kept = Piece(self._last_piece + 1, PieceKind.BEFORE, 0, len(before))
            node.attempt = attempt._replace(before=kept)
            try:
                self._add_piece(node, PieceKind.BEFORE, 0, before)
            except BaseException:
                node.attempt = None
                raise

    def end(self, node: Node) -> None:
        """Clear the record of a request, whose outcome is now known."""
        if node.attempt is not None and node.attempt.before is not None:
            self._gone["pieces"].append(node.attempt.before.number)
        self.begin(node, None, None)

    def record_remote(self, node: Node, place: Place | None, stored: Attr | None = None) -> None:
        """Record that the server now has the node at `place`, or no longer has it at all.

        `stored` is given for a file that has just been made there. Any other node that the server
        had at that place has been replaced.
        """
        other = place and place.folder.remote_names.get(place.name)
        if other is not None and other is not node:
            self.record_remote(other, None)
            self.review(other)
        if place is None:
            self.overlay.set_remote(node, None, Move.VANISH)
            node.temp_progress = None
        else:
            self.overlay.set_remote(node, place, Move.APPEAR if stored else Move.RENAME_ON_SERVER)
            is_empty = node.seen is not None and not node.seen.size
            if place == node.local:
                node.note_acl_from(b"")
            if not is_upload_name(place.name):
                if node.is_temporary:
                    node.move(Move.PUBLISH)
            elif place != node.local and (stored or (node.is_whole and is_empty)):
                # We have just made this temporary file, or renamed our empty placeholder to it.
                # Marking it here stores the state with the name, so that a crash keeps both.
                self.mark_temporary(node)
        if place is None and node.seen is not None:
            self.stable_attrs.unbind(node.seen.file_id, node.attr.file_id)
        if stored is not None:
            self.stable_attrs.bind(stored.file_id, node.attr.file_id)
            self.stable_attrs.note_stored(node.attr, stored)
        if place is None or stored is not None:
            node.seen = stored
        self.end(node)

    def record_flushed(
        self, node: Node, part: Patch, changes: Changes, stored: Attr, is_shared: bool = False
    ) -> None:
        """Drop what the server now has: the first pieces of the patch (`part`), and `changes`.

        `stored` is how the server describes the file afterwards. `is_shared` says that the file is
        not as programs have been shown it, as after another client's change, so that the server's
        times must show.
        """
        # If another client has changed a file that we are about to remove, we keep the version that
        # we knew, so that the removal finds the conflict.
        if not (is_shared and node.awaits_removal):
            node.seen = stored
        node.seen_at, node.in_flight_mtime = boot_time(), None
        if node.patch is not None and part.pieces:
            self._gone["pieces"] += (piece.number for piece in part.pieces)
            self.flushed_growth += max(0, min(part.covered, part.size - part.origin))
            node.landed, node.temp_progress = 0, None
            if node.patch.last == part.last:
                node.patch, node.lacks_base = None, False
            else:
                node.patch.drop(part, stored.size)
                node.attr = node.attr._replace(size=node.patch.size)
                if node.patch.origin != stored.size:
                    # Another client has appended, and what is left would overwrite that.
                    node.seen = stored._replace(size=part.size)
            self.bases.note_flushed(node, part)
        if node.changes == changes:
            node.changes = NO_CHANGES
        self.end(node)
        if not node.is_dirty:
            if is_shared:
                self.stable_attrs.drop_receipt(node.attr)
            else:
                self.stable_attrs.note_stored(node.attr, stored, self.tick())
            node.attr = self.stable_attrs.shown(stored)._replace(file_id=node.attr.file_id)
        self.review(node)

    def record_in_temp_file(self, node: Node, part: Patch, changes: Changes, stored: Attr) -> None:
        """Like `record_flushed`, for a temporary upload file. Another client may clear those away,
        so the pieces are kept until the file has its real name."""
        node.temp_progress = (part.last, part.size) if part.pieces else None
        self.record_flushed(node, Patch(0), changes, stored)

    def keep_only_appends(self, node: Node) -> None:
        """Make the pending appends the file's whole content, since what they follow is gone."""
        assert node.patch is not None
        node.patch = Patch(0, node.patch.pieces)
        node.attr = node.attr._replace(size=node.patch.size, allocated=None)
        self._uncommitted.add(node)

    def record_seen(self, node: Node, attr: Attr, asked: int) -> Attr:
        """Take in the server's answer to a question sent at the tick `asked`, and return what
        programs see.

        The answer is ignored if it lacks pending changes, or may be from before or during a flush.
        """
        if node.is_dirty or (node.is_flushing and not node.is_folder) or node.finished > asked:
            return node.attr
        if node.has_local_locks and node.seen is not None:
            node.has_lost_locks |= not is_unchanged(node.seen, attr)
        node.seen, node.seen_at, node.attr = attr, boot_time(), self.stable_attrs.shown(attr)
        return node.attr

    def set_seen(self, node: Node, seen: Attr) -> None:
        node.seen = seen
        self._uncommitted.add(node)

    def mark_temporary(self, node: Node) -> None:
        node.move(Move.MARK_TEMPORARY)
        self._uncommitted.add(node)

    def set_in_flight_mtime(self, node: Node, mtime: int | None) -> None:
        """Record an mtime that is about to be set, lest it pass for another client's change."""
        node.in_flight_mtime = mtime
        self._uncommitted.add(node)

    def redirect(self, node: Node, place: Place) -> None:
        """Give the node another local name, because of a conflict."""
        self.overlay.set_local(node, place, Move.RENAME)
        self.review(node)

    def follow(self, node: Node, place: Place) -> None:
        """Record that another client has moved the file. A rename of ours stays pending."""
        if node.local == node.remote:
            self.overlay.set_local(node, place, Move.TAKE_REMOTE_NAME)
        self.overlay.set_remote(node, place, Move.RENAME_ON_SERVER)
        self.review(node)

    def outdate_opens(self, node: Node) -> None:
        """Mark the opens of the node, and of all beneath it, as made by a path that now means
        another file.
        """
        nodes = [node]
        while nodes:
            each = nodes.pop()
            each.outdated_opens = tuple(each.opens)
            nodes += (inside for _, inside in each.local_names.items())

    def keep_only_rename(self, node: Node, place: Place) -> None:
        """Drop the node's pending content and attributes, and make `place` its local name."""
        if place != node.local:
            self.outdate_opens(node)
        self._drop_pieces(node)
        if node.in_flight is None:
            self.end(node)
        node.changes, node.error = NO_CHANGES, None
        self.redirect(node, place)

    def give_up(self, node: Node) -> None:
        """Drop the node's pending changes, and leave it as the server has it.

        A file that it was to replace comes back too. A temporary upload file is still to be
        removed.
        """
        local, remote = node.local, node.remote
        replaced = local and local.folder.remote_names.get(local.name)
        if local not in (None, remote):
            self.outdate_opens(node)
        self._drop_pieces(node)
        node.changes = NO_CHANGES
        self.end(node)
        with self.overlay.pinned(node):
            if node.is_temporary:
                self.overlay.set_local(node, None, Move.ABANDON_UPLOAD)
            elif remote is not None and remote.folder.local_names.get(remote.name) in (None, node):
                self.overlay.set_local(node, remote, Move.TAKE_REMOTE_NAME)
            else:
                self.overlay.detach(node)
            node.error, node.is_direct = None, bool(node.opens)
            self.review(node)
        if replaced and replaced is not node and replaced.is_replaced:
            self.give_up(replaced)

    def note(self, path: Path, text: str, **details: Any) -> None:
        """Log a conflict, and keep it for the user. `details` are further fields of `Conflict`."""
        note = ConflictNote(self.overlay.new_number(), b"/".join(path), text)
        log.warning("%r: %s", os.fsdecode(note.path), text)
        self.notes.append(note)
        self._new_notes.append(note)
        self.unsettled.add(Conflict(note.number, os.fsdecode(note.path), text, **details))

    def clear_notes(self, numbers: Iterable[int]) -> None:
        told = set(numbers)
        self.notes = [note for note in self.notes if note.number not in told]
        self._gone["notes"] += told
        for number in told:
            if (conflict := self.unsettled.conflicts.get(number)) and conflict.kind == NOTICE:
                self.unsettled.settle(number)
        self.commit()
