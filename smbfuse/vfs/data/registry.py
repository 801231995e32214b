"""Keeps the `FileState` of every file that is open, opening or closing."""

import itertools
from collections.abc import Callable

import trio

from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.data.file_state import NOBODY, FileState
from smbfuse.vfs.data.writebehind import WriteBudget
from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.inode import Inode

# Read-ahead that nobody has touched for this long gives its memory back.
_READ_AHEAD_SECONDS = 5.0


class FileRegistry:
    """Finds a file's state by its inode or its lease key, and drops it when it is unused."""

    def __init__(self, context: VfsContext, attributes: Attributes) -> None:
        self._context = context
        self._attributes = attributes
        self._write_budget = WriteBudget(context)
        self._keys = itertools.count(1)
        self._by_node: dict[Inode, FileState] = {}
        self._by_lease_key: dict[int, FileState] = {}
        self._on_unused: Callable[[Inode], None] = lambda node: None
        context.shortage.close_idle_handles = self._close_idle_handles

    def report_unused(self, listener: Callable[[Inode], None]) -> None:
        """Have `listener` called when a file's last handle has closed, before its inode can go."""
        self._on_unused = listener

    def all(self) -> list[FileState]:
        return list(self._by_node.values())

    def of(self, node: Inode) -> FileState | None:
        return self._by_node.get(node)

    def with_lease_key(self, lease_key: int) -> FileState | None:
        return self._by_lease_key.get(lease_key)

    def new(self) -> FileState:
        """Return the state for a file that is about to be created, whose request needs the lease
        key. Call `attach` once the file has an inode."""
        return self._new_state(caller_uid())

    def _new_state(self, creator: int | None = NOBODY) -> FileState:
        key, budget = next(self._keys), self._write_budget
        return FileState(self._context, self._attributes, budget, key, creator, self._retire)

    def attach(self, node: Inode, state: FileState) -> None:
        state.belong_to(node)
        self._by_node[node] = self._by_lease_key[state.lease_key] = state

    def holding(self, node: Inode) -> FileState:
        """Return the file's state, making one if need be. Use it in a `with` statement, or a new
        state would never be dropped."""
        state = self._by_node.get(node)
        if state is None:
            self.attach(node, state := self._new_state())
        return state

    def _retire(self, state: FileState) -> None:
        node = state.node
        if state.is_unused and self._by_node.get(node) is state:
            del self._by_node[node], self._by_lease_key[state.lease_key]
            self._context.table.set_open_state(node, None)
            self._on_unused(node)
            self._context.table.drop_if_unused(node)

    def _close_idle_handles(self) -> bool:
        idle = [state for state in self.all() if state.idle is not None]
        for state in idle:
            state.close_idle()
        return bool(idle)

    def sweep(self) -> None:
        """Close the idle handles that have expired, and free read-ahead that is not being used."""
        now = trio.current_time()
        for state in self.all():
            if state.idle is not None and state.idle.expires_at <= now:
                state.close_idle()
            for descriptor in state.descriptors:
                descriptor.read_ahead.clear_if_unused_since(now - _READ_AHEAD_SECONDS)

    async def drain(self, node: Inode) -> None:
        if (state := self._by_node.get(node)) is not None:
            await state.drain()

    async def quiesce(self, node: Inode, *, is_moved: bool = False) -> None:
        """Wait until the server has `node`, or files beneath it, open only where programs do.

        A handle that is idle or closing could make a rename or a removal fail. A file that
        `is_moved` need not wait for the replies to its readers' closes, which are sent first
        anyway.
        """
        if node.folder is None:
            states = [self._by_node[node]] if node in self._by_node else []
        else:
            states = [each for each in self.all() if node in each.node.lineage()]
        for state in states:
            state.close_idle()
        for state in states:
            await state.quiesce(awaits_readers=not is_moved or node.folder is not None)
