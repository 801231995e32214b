"""Lets `smbfuse sync` and `pending` work on a `writeback` journal that has no daemon.

The server may be gone for good, so the user must be able to get files out of a journal without
mounting it. The command locks and opens the journal itself, and this module gives it the same
answers that a daemon would (see sync_server.py). Nothing is sent to a server.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import trio

from smbfuse.backends.writeback.opening import take_journal
from smbfuse.backends.writeback.pending import list_pending
from smbfuse.backends.writeback.storage import rescue
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import FsError

Message = dict[str, Any]
T = TypeVar("T")


class DaemonlessJournal:
    """An open journal, in which every pending change counts as refused."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._nodes = {node.number: node for node in journal.pending}

    def survey(self) -> Message:
        refusals = (
            rescue.refusal_of(self._journal, node, "it is not mounted")
            for node in self._nodes.values()
        )
        return {
            "refusals": [each._asdict() for each in refusals],
            "conflicts": [
                (each.number, os.fsdecode(each.path), each.text) for each in self._journal.notes
            ],
            "connected": False,
        }

    def pending(self) -> list[Message]:
        return list_pending(self._journal)

    def read(self, number: int) -> tuple[Message, Iterator[tuple[int, bytes]]]:
        held, parts = rescue.read(self._journal, self._nodes[number])

        def checked() -> Iterator[tuple[int, bytes]]:
            try:
                yield from parts
            except FsError as error:
                raise OSError(error.code, str(error)) from None

        return held._asdict(), checked()

    def finish(self, told: list[int], saved: list[tuple[int, int]]) -> Message:
        kept = rescue.drop(self._journal, [self._nodes[number] for number, _ in saved])
        try:
            self._journal.clear_notes(told)
        except FsError as error:
            return {"error": str(error)}
        return {"kept": kept}


def with_journal(folder: str, work: Callable[[DaemonlessJournal], T]) -> T:
    """Open the journal in `folder` and call `work`. Raises `MountError` if it is unusable."""

    # The journal reads trio's clock, so it must be used inside `trio.run`.
    async def run() -> T:
        with contextlib.ExitStack() as cleanup:
            # A damaged journal is opened too, so that what is still readable can be saved.
            return work(
                DaemonlessJournal(await take_journal(folder, "", cleanup, must_be_sound=False))
            )

    return trio.run(run)
