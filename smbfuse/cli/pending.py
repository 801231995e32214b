"""`smbfuse pending`: lists the changes that wait in journals, the refusals and the conflicts.

A journal that has a daemon is asked through it. Any other is opened here, which needs no server.
"""

import json
import os
import time
from argparse import Namespace
from typing import Any

from smbfuse.cli import control, status
from smbfuse.cli.errors import FAILED, OK, CommandError, complain, printable
from smbfuse.mountinfo import Mounted

Item = dict[str, Any]

_PROGRAM = "smbfuse pending"


def run(arguments: Namespace) -> int:
    items, code = [], OK
    for report, mounted in _select(arguments.mountpoint):
        try:
            items += _with_full_paths(report, mounted, _items_of(report, mounted))
        except CommandError as error:
            complain(_PROGRAM, error)
            code = FAILED
    if arguments.json:
        print(json.dumps(items, indent=2))
    elif items or code == OK:
        lines = [printable(line) for item in items for line in _lines(item)]
        if any(item["state"] != "waiting" for item in items):
            lines += ["", "To settle one, run: smbfuse resolve PATH --mine, --theirs or --both"]
        print("\n".join(lines) or "Nothing is waiting.")
    return code


def _select(name: str | None) -> list[tuple[status.Report, Mounted | None]]:
    """A mount whose daemon has died stands for the journal that it has left."""
    chosen = status.select(name, counts_told=True)
    if name is not None and chosen[0][0]["state"] == "dead":
        every, point = status.select(None, counts_told=True), chosen[0][0]["mountpoint"]
        return [each for each in every if each[0].get("last_mountpoint") == point]
    return [each for each in chosen if each[0]["state"] != "dead"]


def _items_of(report: status.Report, mounted: Mounted | None) -> list[Item]:
    if mounted is not None:
        has_no_journal = report["state"] != "unresponsive" and "journal" not in report
        return [] if has_no_journal else list(control.request(mounted, "pending")["items"])
    if report["problems"]:
        raise CommandError(report["problems"][0])
    from smbfuse.cli.daemonless import with_journal

    return with_journal(report["journal"], lambda journal: journal.pending())


def _with_full_paths(
    report: status.Report, mounted: Mounted | None, items: list[Item]
) -> list[Item]:
    def full(path: str | None) -> str | None:
        if path is not None and mounted is not None and report["mountpoint"]:
            return control.in_mount(mounted, path)
        return path and os.path.join(report["last_mountpoint"] or report["source"], path)

    about = {key: report[key] for key in ("mountpoint", "source", "journal") if items}
    paths = ("path", "copy", "renamed_from")
    return [
        {
            key: full(value) if key in paths else value
            for key, value in item.items()
            if key != "number"
        }
        | about
        for item in items
    ]


def version_text(size: int, mtime_ns: int) -> str:
    try:
        moment = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(mtime_ns // 10**9))
    except (OverflowError, OSError, ValueError):
        moment = "an impossible time"
    return f"{status.size_text(size)}, changed {moment}"


def _lines(item: Item) -> list[str]:
    head = f"{item['state']:<10}{item['path']}: "
    if item["state"] == "conflict":
        versions = [
            f"{'':<12}{side + ':':<8}{version_text(known['bytes'], known['mtime_ns'])}"
            for side in ("mine", "theirs")
            if (known := item[side])
        ]
        return [head + item["reason"], *versions]
    text = item["action"].removesuffix(" of")
    text += f" {status.size_text(item['bytes'])}" if item["bytes"] else ""
    text += f" (was {item['renamed_from']})" if item["renamed_from"] else ""
    return [head + text + (f": {item['reason']}" if item["reason"] else "")]
