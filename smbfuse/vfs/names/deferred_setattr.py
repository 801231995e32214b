"""Sends the times and the mode of a new file together with its last write.

Programs such as tar create a file, write it, set its times and mode, and close it. Each of those
calls would cost a round trip. So the changes are attached to the write that is still unsent, and a
refusal is reported as a failure of that write would be, by close at the latest.

A server may never accept some kind of change, and programs should hear that from the call itself.
So a kind is deferred only after it has succeeded once on this mount.
"""

import stat

from smbfuse.vfs.backend import SET_ID, Changes
from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.nodes.core import Nodes


class DeferredSetattr:
    def __init__(self, nodes: Nodes) -> None:
        self._attributes = nodes.attributes
        self._has_modes = nodes.context.backend.capabilities.modes
        self._takes_times = self._takes_modes = False

    def note_accepted(self, changes: Changes) -> None:
        """Note that the server has accepted these kinds of change."""
        self._takes_times |= changes.mtime is not None and not changes.times_are_now
        self._takes_modes |= changes.mode is not None and self._has_modes

    def try_defer(self, state: FileState, changes: Changes) -> bool:
        """Return True if the changes are taken care of, because they were attached to a write or
        would change nothing. Only the user who has just created the file can have them deferred."""
        node = state.node
        attr = node.attr
        if (
            state.creator != caller_uid()
            or not (state.has_writers and self._attributes.is_fresh(node))
            or state.locks is not None
            or changes.size is not None
            or changes.uid not in (None, attr.uid)
            or changes.gid not in (None, attr.gid)
            or (attr.mode | (changes.mode or 0)) & SET_ID
        ):
            return False
        mode = None if changes.mode == stat.S_IMODE(attr.mode) else changes.mode
        changes = changes._replace(mode=mode, uid=None, gid=None)
        if changes == Changes():
            return True
        sets_times = (changes.atime, changes.mtime) != (None, None)
        if (mode is not None and not self._takes_modes) or (sets_times and not self._takes_times):
            return False
        if changes.times_are_now or not state.writes.add_changes(changes):
            return False
        self._attributes.note_changed(node, changes)
        return True
