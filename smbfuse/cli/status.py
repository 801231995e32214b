"""`smbfuse status`: shows whether each mount is connected, secured, fast, and fully flushed.

It lists the mounts from the kernel's table, asks each one's daemon for a report over a socket
(status_socket.py), and adds the journals that have no mount (journals.py). A report is the
dictionary that `--json` prints, and its `state` is one of these:

    connected, disconnected   the daemon answers, and has or lacks its server
    offline                   the same, but it lacks its server and works without it
    unresponsive              the daemon does not answer, but may only be stopped
    dead                      the daemon has gone, and its mount is still there
    detached, unmounted       a journal without a mount, with or without a daemon

`sync` and the helper for umount(8) use these reports too.
"""

import contextlib
import json
import os
import shlex
import sys
import time
from argparse import Namespace
from typing import Any

from smbfuse.cli import journals, status_socket
from smbfuse.cli.errors import FAILED, OK, UsageError, printable
from smbfuse.cli.mountpoint import clearing_command, is_dead, resolve
from smbfuse.mountinfo import Mounted, mounted_at, our_mounts

Report = dict[str, Any]

_MAX_OTHERS_NAMED = 5


def run(arguments: Namespace) -> int:
    while True:
        reports = [report for report, _ in select(arguments.mountpoint)]
        if arguments.json:
            print(json.dumps(reports, indent=None if arguments.watch else 2), flush=True)
        else:
            clear = "\x1b[H\x1b[J" if arguments.watch and sys.stdout.isatty() else ""
            others = _mounts_of_others() if arguments.mountpoint is None else []
            print(clear + _page(reports, others), flush=True)
        if not arguments.watch:
            is_troubled = arguments.check and any(map(_needs_attention, reports))
            return OK if all(map(_is_connected, reports)) and not is_troubled else FAILED
        time.sleep(1)


def _may_query(mounted: Mounted) -> bool:
    return os.geteuid() in (0, mounted.owner)


def _mounts_of_others() -> list[str]:
    """Return the mount points whose daemons will not answer us. /proc/mounts lists them anyway."""
    return [each.mountpoint for each in our_mounts() if not _may_query(each)]


def _page(reports: list[Report], others: list[str]) -> str:
    paragraphs = [*map(_text, reports)] or ["No mounts of yours." if others else "No mounts."]
    if others:
        names = ", ".join(map(printable, others[:_MAX_OTHERS_NAMED]))
        if len(others) > _MAX_OTHERS_NAMED:
            names += f" and {len(others) - _MAX_OTHERS_NAMED} more"
        paragraphs.append(
            f"Mounted by other users, and not shown: {names}\n"
            "To see all mounts, run: sudo smbfuse status"
        )
    return "\n\n".join(paragraphs)


def _is_connected(report: Report) -> bool:
    return report["state"] == "connected" or bool(report.get("connected"))


def _needs_attention(report: Report) -> bool:
    return any(report.get(key) for key in ("refused_changes", "conflicts", "problems"))


def select(name: str | None, counts_told: bool = False) -> list[tuple[Report, Mounted | None]]:
    """Return the report of the mount or journal `name`, or of all the user's if it is None.

    Each comes with the `Mounted` by which to reach its daemon, or None for a journal without one.
    With `counts_told`, a journal is included for as long as it has a conflict that is not settled.
    """
    mounts = [each for each in our_mounts() if _may_query(each)]
    if name is not None and (mounted := mounted_at(resolve(name))) is not None:
        if mounted not in mounts:
            raise UsageError(f"only root and the user who mounted {name} may see its status")
        return [(_report(mounted), mounted)]
    found: list[tuple[Report, Mounted | None]] = [(_report(each), each) for each in mounts]
    leftovers = journals.leftovers([report.get("journal") for report, _ in found], counts_told)
    if name is None:
        return [*found, *leftovers]
    if not (leftovers := [each for each in leftovers if each.is_named(name)]):
        raise UsageError(f"{name} is no smbfuse or 9pmount mount; `smbfuse status` lists them")
    return [*leftovers]


def pending_text(report: Report) -> str:
    counts = {"refused": report.get("refused_changes"), "conflicts": report["conflicts"]}
    trouble = "".join(f", {count} {what}" for what, count in counts.items() if count)
    return f"{report['pending_changes']} changes, {size_text(report['pending_bytes'])}{trouble}"


def describe_unmounted(report: Report) -> str:
    if report["problems"]:
        return str(report["problems"][0])
    return (
        f"not mounted, with {pending_text(report)}; mount it with writeback, and run smbfuse sync"
    )


def _warnings(report: Report) -> list[str]:
    lines = list(report.get("problems", ()))
    if count := report.get("refused_changes"):
        lines.append(f"the server REFUSES {count} changes; `smbfuse sync` names them")
    if count := report["conflicts"]:
        lines.append(f"{count} changes met another client's; `smbfuse sync` names them")
    elif count := report.get("unsettled_conflicts"):
        lines.append(f"{count} conflicts are not settled; `smbfuse pending` lists them")
    return lines


def _report(mounted: Mounted) -> Report:
    known = {"mountpoint": mounted.mountpoint, "source": mounted.source, "type": mounted.program}
    try:
        answer = status_socket.ask(mounted)
    except (OSError, ValueError):
        return known | {"state": "unresponsive"}
    if answer is not None:
        state = "connected" if answer.pop("connected") else "disconnected"
        state = "offline" if answer.get("offline") else state
        return known | {"state": state} | answer
    # No daemon listens, so probe the mount to see whether it has died. The kernel does not let even
    # root probe another user's private mount, so such a mount is taken for dead.
    if mounted.owner == os.geteuid() and not is_dead(mounted.mountpoint):
        return known | {"state": "unresponsive"}
    clear = clearing_command(mounted.mountpoint)
    return known | {"state": "dead", "clear_with": clear, "remount_with": _remounting(mounted)}


def _remounting(mounted: Mounted) -> str | None:
    """Return the command that replaces a dead mount from fstab, which `mount -a` would skip."""
    from smbfuse.cli import fstab

    with contextlib.suppress(OSError, ValueError), open("/etc/fstab", "rb") as table:
        for line in fstab.lines(table.read()):
            if line.source == mounted.source and line.is_at(mounted.mountpoint):
                sudo = "" if any(map(line.has, ("user", "users"))) else "sudo "
                return f"{sudo}mount {shlex.quote(mounted.mountpoint)}"
    return None


def size_text(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024 or unit == "GiB":
            break
        count /= 1024
    return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"


def _rate(report: Report, way: str) -> str:
    """Format a link rate, which is missing until measured, and from an older daemon's report."""
    rate = report.get(f"{way}_bytes_per_second")
    return "unknown" if rate is None else f"{size_text(rate)}/s"


def _percent(rate: float | None) -> str:
    return "none yet" if rate is None else f"{rate:.0%}"


def _text(report: Report) -> str:
    rows, warnings = {"state": report["state"]}, []
    if report["state"] == "detached":
        link = "connected" if report["connected"] else "disconnected"
        rows["state"] = f"not mounted here, but process {report['pid']} still runs, and is {link}"
    if report["state"] == "unmounted":
        rows = {"state": describe_unmounted(report), "journal": report["journal"]}
    elif report["state"] == "dead":
        rows["state"] = f"its daemon has died; clear it with: {report['clear_with']}"
        rows["to replace it"] = report["remount_with"] or "run its mount command again"
    elif report["state"] == "unresponsive":
        rows["state"] = "its daemon does not answer; it may be stopped"
    else:
        round_trip = report["round_trip_seconds"]
        speeds = (size_text(report[f"{way}_bytes_per_second"]) for way in ("read", "written"))
        if report.get("snapshot"):
            rows["snapshot"] = f"{report['snapshot']}, read-only; this is not the live share"
        rows |= {
            "server": report["server"],
            "dialect": report["dialect"],
            "user": report["user"],
            "signing": report["signing"] or "off",
            "encryption": report["encryption"] or "off",
            "channels": report["channels"],
            "round trip": "unknown" if round_trip is None else f"{round_trip * 1000:.1f} ms",
            "throughput": "{}/s read, {}/s written".format(*speeds),
            "link rate": f"{_rate(report, 'download')} down, {_rate(report, 'upload')} up",
            "cache hits": _percent(report["cache_hit_rate"]),
            "prefetch hits": _percent(report["prefetch_hit_rate"]),
            "wasted": size_text(report.get("wasted_bytes", 0)),
            "unsent": size_text(report["unsent_bytes"]),
            "reconnects": report["reconnects"],
            "last error": report["last_error"] or "none",
        }
        if (period := report.get("notify_period_seconds")) is not None:
            rows["notify"] = f"{report['watched_folders']} folders, each listed every {period:g} s"
        if folder := report.get("disk_cache"):
            rows |= {"disk hits": _percent(report["disk_cache_hit_rate"]), "disk cache": folder}
        if report.get("offline_by_choice"):
            rows["state"] = "offline by choice, until: smbfuse online " + shlex.quote(
                report["mountpoint"] or ""
            )
        if report.get("pins"):
            rows["pins"] = (
                f"{report['pins']}, of which {report['incomplete_pins']} are not complete"
            )
        if "journal" in report:
            rows |= {"pending": pending_text(report), "journal": report["journal"]}
            rows["pending"] += "; `smbfuse pending` lists them" * bool(report["pending_changes"])
            warnings = _warnings(report)
        if count := report.get("acl_failures"):
            warnings.append(report["last_acl_failure"] + f" ({count} such saves)" * (count > 1))
    title = report["source"] or "A journal"
    lines = [
        title + (f" on {report['mountpoint']}" if report["mountpoint"] else ""),
        *(f"  {'WARNING':<14}{text}" for text in warnings),
        *(f"  {key:<14}{text}" for key, text in rows.items()),
    ]
    return "\n".join(map(printable, lines))
