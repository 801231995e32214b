"""Gets changes out of a journal that cannot be flushed, for `smbfuse sync --save`.

The command lists the changes (`refusal_of`), copies their data to a local folder (`read`), and then
has them dropped (`drop`). None of that needs the server, so it works the same in a daemon and on a
journal that has none. The two tuples here are sent to the command as JSON, by their field names.
"""

import errno
import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.reserved_names import is_displaced_name, is_upload_name, original_name

_CHUNK = 1 << 20


class Refusal(NamedTuple):
    """A change that is stuck in the journal, as it is reported to the user."""

    # The node, and its version. A node that has changed since it was saved is not dropped.
    number: int
    version: int
    path: str
    # What could not be done, and why.
    action: str
    reason: str
    # What there is to save: "file", "folder", "symlink", or "" for nothing.
    kind: str
    # Whether the journal has all of the file's content.
    is_whole: bool
    # What a symlink points to.
    target: str


class JournaledContent(NamedTuple):
    """Describes what the journal holds of a file.

    `form` is "whole" for all of it, "appended" for only the bytes that were appended, or "partial"
    for a file that has zeros where only the server has the data.
    """

    form: str
    size: int
    mode: int
    atime: int
    mtime: int
    # For a partial file, the ranges that only the server has.
    gaps: list[tuple[int, int]]
    # The rest is in a temporary upload file, which would be removed if the change were dropped.
    needs_draft: bool


def _action(node: Node) -> str:
    if node.local is None:
        return "remove"
    if node.patch is not None or node.is_temporary or (node.is_unmade and not node.is_folder):
        return "write"
    return "make" if node.is_unmade else "rename" if node.is_misplaced else "set the attributes of"


def _kind(node: Node) -> str:
    if _action(node) not in ("write", "make"):
        return ""
    return "folder" if node.is_folder else "symlink" if stat.S_ISLNK(node.attr.mode) else "file"


def refusal_of(journal: Journal, node: Node, reason: str) -> Refusal:
    path, target = os.fsdecode(b"/".join(node.path())), os.fsdecode(node.target)
    is_whole = node.is_whole or node in journal.bases
    return Refusal(
        node.number, node.version, path, _action(node), reason, _kind(node), is_whole, target
    )


def read(journal: Journal, node: Node) -> tuple[JournaledContent, Iterator[tuple[int, bytes]]]:
    """Describe what can be saved of a file, and give its data as pairs of an offset and bytes."""
    attr = node.attr
    patch = node.patch.copy() if node.patch else Patch(0 if node.is_whole else attr.size)
    if node in journal.bases:
        held = JournaledContent(
            "whole", patch.size, stat.S_IMODE(attr.mode), attr.atime, attr.mtime, [], False
        )
        return held, (
            (start, bytes(journal.bases.read(node, patch, start, min(start + _CHUNK, patch.size))))
            for start in range(0, patch.size, _CHUNK)
        )
    is_appended = bool(patch.kept and patch.pieces and patch.only_appends)
    form = "appended" if is_appended else "partial" if patch.kept else "whole"
    shift = patch.origin if is_appended else 0
    gaps = list(patch.gaps(0, patch.size)) if form == "partial" else []
    held = JournaledContent(
        form, patch.size - shift, stat.S_IMODE(attr.mode), attr.atime, attr.mtime, gaps,
        node.is_temporary and bool(patch.kept),
    )  # fmt: skip
    return held, (
        (start - shift, bytes(journal.store.read(patch, start, end)))
        for start, end in patch.runs(_CHUNK)
    )


def _has_vacated_name(node: Node) -> bool:
    """Whether the node has taken a hidden name for a while, to break a cycle of renames. Only an
    earlier release's journal can have such a node."""
    places = [place for place in (node.remote, node.in_flight) if node.remote and place]
    return (
        bool(node.local)
        and not node.is_temporary
        and any(is_upload_name(each.name) for each in places)
    )


def _aside(node: Node) -> Place | None:
    """Return the place to which a swap has moved the node on the server, or may have."""
    places = node.remote, node.in_flight
    return next((each for each in places if each and is_displaced_name(each.name)), None)


def _keep_from_staying_aside(journal: Journal, node: Node, claimed: set[Place | None]) -> bool:
    """Reduce a displaced node's changes to one rename, and return whether that was done.

    `claimed` holds the targets of the renames that are being given up. If the node's old name is
    among them, the swap is undone. Otherwise it is finished. If the server has refused that last
    rename, the user is told where the file stays.
    """
    if (aside := _aside(node)) is None or node.remote is None or node.local is None:
        return False
    name = original_name(aside.name) if aside == node.remote else node.remote.name
    if name and Place(aside.folder, name) in claimed and not aside.folder.local_names.get(name):
        journal.keep_only_rename(node, Place(aside.folder, name))
    elif node.is_dirty or node.error is None or node.error.code == errno.EIO:
        journal.keep_only_rename(node, node.local)
    else:
        journal.note(node.path(), f"it stays on the server as {os.fsdecode(aside.name)!r}")
        return False
    return True


def drop(journal: Journal, nodes: list[Node]) -> int:
    """Give up the changes of these nodes, and return how many have to stay pending.

    A new folder stays while anything in it is pending. A rename stays if giving it up could leave
    a file under a hidden name. A file that a swap has moved aside still gets a real name.
    """
    is_amid_renames, kept = any(map(_has_vacated_name, journal.pending)), 0
    claimed = {node.local for node in nodes if node.is_misplaced}
    # A file can go back only after the others have given up their claims to its name.
    for node in sorted(nodes, key=lambda node: (bool(_aside(node)), -len(node.path()))):
        if not node.is_pending:
            continue
        is_needed = node.is_unmade and any(each.is_pending for _, each in node.local_names.items())
        is_moved = node.remote is not None and node.is_misplaced and not node.is_temporary
        if is_needed or (is_moved and is_amid_renames):
            kept += 1
            continue
        if _keep_from_staying_aside(journal, node, claimed):
            continue
        if node.is_temporary and node.local is None:
            # All that was left to do was to remove its temporary upload file. We give that up too.
            journal.record_remote(node, None)
        journal.give_up(node)
    return kept
