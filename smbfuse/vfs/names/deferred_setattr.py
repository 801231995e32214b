"""The times and the mode that a program gives a file that it has just made, as tar does.

They ride on the file's last unsent write, and a refusal is reported as that write's would be. So
that programs still hear of what a server never takes, each kind has to have succeeded before.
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
        self._takes_times |= changes.mtime is not None and not changes.times_are_now
        self._takes_modes |= changes.mode is not None and self._has_modes

    def try_defer(self, state: FileState, changes: Changes) -> bool:
        """True if nothing is left to be sent for these."""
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
