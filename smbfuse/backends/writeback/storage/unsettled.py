"""The conflicts and the refusals that a journal keeps until the user has settled them.

Each is a row of the table `extras`, so that `smbfuse pending` can list it without a daemon.
Earlier versions ignore these rows.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from smbfuse.vfs.backend import Path, path_text
from smbfuse.vfs.signal import Signal

CONFLICT, REFUSAL = "conflict-", "refusal-"
# We have a version of our own beside theirs; we did not remove theirs; or there is no choice left.
COPY, REMOVAL, NOTICE = "copy", "removal", "notice"

# The size and the mtime of a file, or an empty list if there is no such file.
Version = list[int]


class Conflict(NamedTuple):
    """Journals store the fields by these names."""

    number: int
    path: str
    text: str
    kind: str = NOTICE
    # The path of the conflict copy, and whether that lacks a part of our version.
    copy: str = ""
    is_partial: bool = False
    # The two versions as they were last listed, or None until they have been looked at.
    theirs: Version | None = None
    ours: Version | None = None


class Unsettled:
    def __init__(self, stored: Iterable[tuple[str, dict[str, Any]]]) -> None:
        self.conflicts: dict[int, Conflict] = {}
        # The reason for each refusal, by the number of its node.
        self.refusals: dict[int, str] = {}
        # What the next commit has to write, or with None to delete.
        self.uncommitted: dict[str, dict[str, Any] | None] = {}
        # The path and a description of each new one, until the user has been alerted.
        self.news: list[tuple[str, str]] = []
        self.added = Signal()
        for key, value in stored:
            if key.startswith(CONFLICT):
                conflict = Conflict(**{field: value[field] for field in Conflict._fields})
                self.conflicts[conflict.number] = conflict
            elif key.startswith(REFUSAL):
                self.refusals[int(key.removeprefix(REFUSAL))] = value["reason"]

    def add(self, conflict: Conflict) -> None:
        self.update(conflict)
        self._announce(conflict.path, conflict.text)

    def update(self, conflict: Conflict) -> None:
        if self.conflicts.get(conflict.number) != conflict:
            self.conflicts[conflict.number] = conflict
            self.uncommitted[f"{CONFLICT}{conflict.number}"] = {"version": 1, **conflict._asdict()}

    def settle(self, number: int) -> None:
        if self.conflicts.pop(number, None) is not None:
            self.uncommitted[f"{CONFLICT}{number}"] = None

    def note_moved(self, source: Path, target: Path | None) -> None:
        """Follow a program's rename, or with None its removal, of a file or a folder.

        To remove the conflict copy, or to rename it over the other version, settles the conflict.
        """
        if not self.conflicts:
            return
        old, new = path_text(source), None if target is None else path_text(target)
        for each in list(self.conflicts.values()):
            has_theirs_gone = each.kind == REMOVAL and each.path in (old, new)
            if has_theirs_gone or (each.copy == old and new in (None, each.path)):
                self.settle(each.number)
            elif new is not None and each.path.startswith(f"{old}/"):
                copy = each.copy and new + each.copy[len(old) :]
                self.update(each._replace(path=new + each.path[len(old) :], copy=copy))

    def refuse(self, number: int, path: Path, reason: str) -> None:
        if number not in self.refusals:
            self._announce(path_text(path), f"the server refuses it: {reason}")
        self.refusals[number] = reason
        self.uncommitted[f"{REFUSAL}{number}"] = {"version": 1, "reason": reason}

    def forget_refusal(self, number: int) -> None:
        if self.refusals.pop(number, None) is not None:
            self.uncommitted[f"{REFUSAL}{number}"] = None

    def _announce(self, path: str, text: str) -> None:
        self.news.append((path, text))
        self.added.notify()
