"""Finds the user's `writeback` journals that belong to no mount that we can see.

Such a leftover journal may hold the only copy of some changes, so `status`, `sync` and a new mount
all tell of it. It is in one of two states, as `smbfuse status --json` names them:

- "unmounted": no daemon answers for it, and we read its summary from the disk.
- "detached": its daemon still runs, because it is flushing after an unmount, or because its mount
  lives on in another namespace. The daemon has the journal locked, so we ask the daemon.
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

# This is how long we wait for a daemon that is exiting to unlock its journal.
_ENDING_SECONDS = 10.0


class LeftoverJournal(NamedTuple):
    # This is its entry in the output of `smbfuse status --json`.
    report: Report
    # If a daemon answers for it, this has only what names its status socket: the mount's device
    # number and its owner.
    daemon: Mounted | None = None

    def is_named(self, text: str) -> bool:
        """Whether `text` is the journal's source, its folder, or its last mount point."""
        paths = self.report["journal"], self.report["last_mountpoint"]
        return text == self.report["source"] or os.path.realpath(text) in paths


def _detached_daemons() -> dict[str, LeftoverJournal]:
    """Ask the `writeback` daemons that have no visible mount. The keys are journal folders."""
    found, owner = {}, os.getuid()
    visible = {mounted.device for mounted in our_mounts()}
    for device in status_socket.journaling_devices(owner) - visible:
        daemon = Mounted("", "", "", device, owner)
        with contextlib.suppress(OSError, ValueError):
            if (answer := status_socket.ask(daemon)) and "journal" in answer:
                defaults = {"mountpoint": None, "source": "", "type": None, "last_mountpoint": None}
                found[answer["journal"]] = LeftoverJournal(
                    defaults | {"state": "detached"} | answer, daemon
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


def leftovers(mounted: Collection[object] = (), counts_told: bool = False) -> list[LeftoverJournal]:
    """Return this user's journals, except those whose folders are listed in `mounted`."""
    every = location.summaries(counts_told=counts_told)
    summaries = [each for each in every if each.folder not in mounted]
    daemons = _detached_daemons() if any(each.is_held for each in summaries) else {}
    found = []
    for summary in summaries:
        if summary.is_held and summary.folder in daemons:
            found.append(daemons[summary.folder])
        # If it was locked but no daemon answered, the daemon may have just ended, so look again.
        elif now := location.summary_of(summary.folder) if summary.is_held else summary:
            found.append(LeftoverJournal(_report(now)))
    return found


def report_after_exit(folder: str) -> Report | None:
    """Wait for an exiting daemon to unlock its journal, and report what is left in it, if any."""
    deadline = time.monotonic() + _ENDING_SECONDS
    while (summary := location.summary_of(folder)) and summary.is_held:
        if time.monotonic() > deadline:
            break
        time.sleep(0.05)
    return summary and _report(summary)


def warn_of_unflushed_changes(identity: tuple[object, ...], warn: Callable[[str], None]) -> None:
    """Warn a mount without `writeback` that it will not show the changes in an old journal.

    `identity` describes the source that is being mounted, and the journal is named after it.
    """
    for summary in location.summaries(location.name_for(json.dumps(identity))):
        daemon = _detached_daemons().get(summary.folder) if summary.is_held else None
        changes = daemon.report.get("pending_changes") if daemon else summary.changes
        if summary.problem:
            warn(f"warning: {summary.problem}")
        elif changes:
            warn(
                f"warning: {changes} changes to this source wait in the journal "
                f"{summary.folder}; only a mount with writeback shows and delivers them"
            )
