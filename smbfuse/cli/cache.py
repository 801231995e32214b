"""`smbfuse cache`: shows what the user's disk caches hold, and empties one.

It reads the caches' folders itself, so it needs no daemon. The daemons are asked only which cache
each mount uses.
"""

import contextlib
import json
import os
from argparse import Namespace
from typing import Any

from smbfuse.backends.diskcache import location
from smbfuse.backends.offline import state
from smbfuse.cli import status_socket
from smbfuse.cli.errors import FAILED, OK, UsageError, complain, printable
from smbfuse.cli.mountpoint import resolve
from smbfuse.cli.option_table import SMB
from smbfuse.cli.status import size_text
from smbfuse.mountinfo import mounted_at, our_mounts


def run(arguments: Namespace) -> int:
    if arguments.clear and arguments.mountpoint is None:
        raise UsageError(
            "--clear needs a mount point, a source or a folder; `smbfuse cache` lists them"
        )
    mountpoints = _mountpoints_by_cache()
    reports, code = [], OK
    for folder in _select(arguments.mountpoint, mountpoints):
        try:
            if arguments.clear:
                location.clear(folder)
                state.note_cleared(folder)
            reports.append(_report(location.summary_of(folder), mountpoints.get(folder, [])))
        except OSError as error:
            verb = "empty" if arguments.clear else "read"
            complain(SMB, f"cannot {verb} the cache {folder}: {error.strerror}")
            code = FAILED
    if arguments.json:
        print(json.dumps(reports, indent=2))
    elif reports or code == OK:
        print("\n\n".join(map(_text, reports)) or "No disk caches.")
    return code


def _mountpoints_by_cache() -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for mounted in our_mounts():
        with contextlib.suppress(OSError, ValueError):
            answer = status_socket.ask(mounted) if mounted.owner == os.getuid() else None
            if answer and (folder := answer.get("disk_cache")):
                found.setdefault(folder, []).append(mounted.mountpoint)
    return found


def _select(name: str | None, mountpoints: dict[str, list[str]]) -> list[str]:
    """Return the folders of the caches that `name` stands for, or of all if it is None."""
    folders = sorted(filter(location.is_cache, {*location.known_folders(), *mountpoints}))
    if name is None:
        return folders
    if (mounted := mounted_at(resolve(name))) is not None:
        if chosen := [each for each, used in mountpoints.items() if mounted.mountpoint in used]:
            return list(filter(location.is_cache, chosen))
        raise UsageError(f"{name} is not a mount of yours with diskcache")
    if chosen := [each for each in folders if location.source_of(each) == name]:
        return chosen
    if location.is_cache(name):
        return [os.path.realpath(name)]
    raise UsageError(f"{name} has no disk cache; `smbfuse cache` lists them")


def _report(summary: location.Summary, mountpoints: list[str]) -> dict[str, Any]:
    return {
        "source": summary.source, "folder": summary.folder, "version": summary.version,
        "mountpoints": mountpoints, "bytes": summary.size, "limit_bytes": summary.limit,
        "files": summary.files, "listings": summary.listings,
        "pins": [pin._asdict() for pin in state.load(summary.folder).pins],
    }  # fmt: skip


def _text(report: dict[str, Any]) -> str:
    limit = "" if report["limit_bytes"] is None else f" of {size_text(report['limit_bytes'])}"
    rows = {
        "mounted on": ", ".join(report["mountpoints"]) or "nothing",
        "size": size_text(report["bytes"]) + limit,
        "holds": f"{report['files']} files, whole or in part, and {report['listings']} listings",
        "folder": report["folder"],
    }
    lines = [report["source"] or "A cache", *(f"  {key:<14}{text}" for key, text in rows.items())]
    lines += [f"  {'pinned':<14}{_pin_text(pin)}" for pin in report["pins"]]
    return "\n".join(map(printable, lines))


def _pin_text(pin: dict[str, Any]) -> str:
    verdict = (
        "complete" if pin["complete"] else ": ".join(filter(None, ["NOT complete", pin["problem"]]))
    )
    return f"{pin['path'] or '.'}: {pin['files']} files, {size_text(pin['bytes'])}, {verdict}"
