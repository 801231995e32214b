"""The journals that no visible mount accounts for.

Such a journal has no daemon, or one that goes on after its unmount: it is still delivering, or its
mount lives on in another namespace.
"""

import contextlib
import json
import os
import time
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from smbfuse.backends.writeback.storage import location
from smbfuse.cli import status_socket
from smbfuse.mountinfo import Mounted, our_mounts

Report = dict[str, Any]

_ENDING_SECONDS = 10.0


class LeftoverJournal(NamedTuple):
    # As `smbfuse status --json` has it.
    report: Report
    # For `status_socket`, if a daemon answers for it.
    daemon: Mounted | None = None

    def is_named(self, text: str) -> bool:
        """By its source, its folder, or where it was mounted."""
        paths = self.report["journal"], self.report["last_mountpoint"]
        return text == self.report["source"] or os.path.realpath(text) in paths


def _unmounted_daemons() -> dict[str, LeftoverJournal]:
    """By their journals."""
    found, owner = {}, os.getuid()
    visible = {mounted.device for mounted in our_mounts()}
    for device in status_socket.journaling_devices(owner) - visible:
        daemon = Mounted("", "", "", device, owner)
        with contextlib.suppress(OSError, ValueError):
            if (answer := status_socket.ask(daemon)) and "journal" in answer:
                known = {"mountpoint": None, "source": "", "type": None, "last_mountpoint": None}
                found[answer["journal"]] = LeftoverJournal(
                    known | {"state": "detached"} | answer, daemon
                )
    return found


def _report(summary: location.Summary) -> Report:
    problem = summary.problem
    if summary.is_held:
        problem = f"{location.holder_of(summary.folder)} holds it, and does not answer"
    return {
        "mountpoint": None, "source": summary.source, "type": None, "state": "unmounted",
        "journal": summary.folder, "pending_changes": summary.changes,
        "pending_bytes": summary.size, "conflicts": summary.conflicts,
        "last_mountpoint": summary.mountpoint, "problems": [problem] if problem else [],
    }  # fmt: skip


def leftovers(mounted: Collection[object] = ()) -> list[LeftoverJournal]:
    """This user's. `mounted` are the journals of the mounts that the caller has asked."""
    summaries = [each for each in location.summaries() if each.folder not in mounted]
    daemons = _unmounted_daemons() if any(each.is_held for each in summaries) else {}
    found = []
    for summary in summaries:
        if summary.is_held and summary.folder in daemons:
            found.append(daemons[summary.folder])
        # Its daemon may have ended just now.
        elif now := location.summary_of(summary.folder) if summary.is_held else summary:
            found.append(LeftoverJournal(_report(now)))
    return found


def report_after_exit(folder: str) -> Report | None:
    """What a daemon that is ending leaves in its journal."""
    deadline = time.monotonic() + _ENDING_SECONDS
    while (summary := location.summary_of(folder)) and summary.is_held:
        if time.monotonic() > deadline:
            break
        time.sleep(0.05)
    return summary and _report(summary)


def warn_of_unflushed_changes(identity: tuple[object, ...], warn: Callable[[str], None]) -> None:
    """For a mount that keeps no journal."""
    for summary in location.summaries(location.name_for(json.dumps(identity))):
        daemon = _unmounted_daemons().get(summary.folder) if summary.is_held else None
        changes = daemon.report.get("pending_changes") if daemon else summary.changes
        if summary.problem:
            warn(f"warning: {summary.problem}")
        elif changes:
            warn(
                f"warning: {changes} changes to this source wait in the journal "
                f"{summary.folder}; only a mount with writeback shows and delivers them"
            )
