"""Lists what a journal holds by path, for `smbfuse pending` and `smbfuse resolve`.

`resolve` makes its changes through the mount, like any program. All that it needs from here is the
versions that the user was last shown, so that it never discards a later one.
"""

import contextlib
import errno
from collections.abc import Sequence
from typing import Any

from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.backlog import Backlog
from smbfuse.backends.writeback.flush.flusher import reason_for
from smbfuse.backends.writeback.front.view import View
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage import rescue
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.unsettled import COPY, NOTICE, Conflict, Version
from smbfuse.vfs.backend import GONE, FsError, HostDown, path_of, path_text
from smbfuse.vfs.reserved_names import is_set_aside, is_upload_name

Item = dict[str, Any]


def _change(journal: Journal, node: Node) -> Item | None:
    """Describe a pending node, or return None if it is only a step of another's change."""
    refusal = rescue.refusal_of(journal, node, journal.unsettled.refusals.get(node.number, ""))
    remote = node.remote and (*node.remote.folder.path(), node.remote.name)
    old = path_text(remote) if remote and not is_upload_name(remote[-1]) else None
    path, action = refusal.path, refusal.action
    if node.local is None or is_set_aside(node.local.name):
        is_replaced = node.remote and node.remote.folder.local_names.get(node.remote.name)
        if old is None or (is_replaced and not refusal.reason):
            return None
        path, action = old, "remove"
    return {
        "state": "refused" if refusal.reason else "waiting", "path": path, "action": action,
        "reason": refusal.reason or None, "bytes": node.patch.data_size if node.patch else 0,
        "renamed_from": None if old == path else old, "number": node.number,
    }  # fmt: skip


def _conflict(conflict: Conflict) -> Item:
    def version(known: Version | None) -> dict[str, int] | None:
        return {"bytes": known[0], "mtime_ns": known[1]} if known else None

    return {
        "state": "conflict", "path": conflict.path, "kind": conflict.kind, "reason": conflict.text,
        "copy": conflict.copy or None, "mine": version(conflict.ours),
        "theirs": version(conflict.theirs), "number": conflict.number,
    }  # fmt: skip


def list_pending(journal: Journal) -> list[Item]:
    conflicts = journal.unsettled.conflicts
    # An earlier release has kept only a note of each conflict.
    noted = [
        Conflict(note.number, path_text((note.path,)), note.text)
        for note in journal.notes
        if note.number not in conflicts
    ]
    items = [*map(_conflict, [*conflicts.values(), *noted])]
    items += filter(None, (_change(journal, node) for node in journal.pending))
    return sorted(items, key=lambda item: (item["path"], item["state"], item["number"]))


class Resolver:
    """The part of `pending` and `resolve` that needs a running mount."""

    def __init__(self, backend: View) -> None:
        self._backend, self._parts = backend, backend.parts
        self._journal, self._unsettled = backend.parts.journal, backend.parts.journal.unsettled
        # The version of each refused node that was last listed.
        self._listed: dict[int, int] = {}

    async def run(self) -> None:
        """Note the two versions of each new conflict at once, before either can change again."""
        latest = 0
        while True:
            conflicts = self._unsettled.conflicts
            if new := [each for each in conflicts.values() if each.number > latest]:
                latest = max(conflicts)
                await self._look_at([each for each in new if each.theirs is None])
            else:
                await self._unsettled.added.wait()

    async def _version_of(self, path: str) -> Version:
        try:
            attr = await self._backend.stat(path_of(path))
        except FsError as error:
            if error.code not in GONE:
                raise
            return []
        return [attr.size, attr.mtime]

    async def _look_at(self, conflicts: Sequence[Conflict]) -> None:
        """Record the present versions. A conflict whose file is gone has been settled by hand."""

        async def look_at(conflict: Conflict) -> None:
            with contextlib.suppress(FsError):
                theirs = await self._version_of(conflict.path)
                ours = await self._version_of(conflict.copy) if conflict.kind == COPY else None
                if self._unsettled.conflicts.get(conflict.number) != conflict:
                    return
                if not (theirs if ours is None else ours):
                    self.settle(conflict.number)
                else:
                    self._unsettled.update(conflict._replace(theirs=theirs, ours=ours))

        await gather(look_at, [each for each in conflicts if each.kind != NOTICE])
        with contextlib.suppress(FsError):
            self._journal.commit()

    async def list(self) -> Sequence[Item]:
        """List all, with the versions as they are now."""
        if self._parts.inner.status().connected:
            await self._look_at([*self._unsettled.conflicts.values()])
        self._listed = {node.number: node.version for node in self._journal.pending if node.error}
        return list_pending(self._journal)

    def about(self, path: str) -> Sequence[Item]:
        """Return the conflicts and refusals of a path, as they were last listed."""
        items = []
        for item in list_pending(self._journal):
            if path in (item["path"], item.get("copy")) and item["state"] != "waiting":
                conflict = self._unsettled.conflicts.get(item["number"])
                versions = conflict._asdict() if conflict else {"theirs": None, "ours": None}
                items.append(item | {"listed": versions})
        return items

    def settle(self, number: int) -> None:
        self._unsettled.settle(number)
        self._journal.clear_notes([number])

    def _refused(self, number: int) -> Node:
        node = next((each for each in self._journal.pending if each.number == number), None)
        if node is None:
            raise FsError(errno.ENOENT, "it has been delivered meanwhile")
        return node

    def version_to_drop(self, number: int) -> int:
        node = self._refused(number)
        if self._listed.get(number, node.version) != node.version:
            raise FsError(errno.ESTALE, "it has changed since it was listed; run `smbfuse pending`")
        return node.version

    async def drop(self, number: int, version: int) -> None:
        if await Backlog(self._parts).drop([(number, version)]):
            text = (
                "it stays, since it has changed or others depend on it; see `smbfuse sync --save`"
            )
            raise FsError(errno.EBUSY, text)

    async def retry(self, number: int) -> None:
        node = self._refused(number)
        try:
            await self._parts.flush_with_path(node)
        except HostDown:
            raise FsError(
                errno.EHOSTDOWN, "the mount is offline; it is tried again later"
            ) from None
        except FsError as error:
            raise FsError(error.code, f"the server still refuses it: {reason_for(error)}") from None
