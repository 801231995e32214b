"""`smbfuse info`: shows whose a file is, who may do what with it, and what this machine has of it.

The daemon gathers the facts (info_server.py).
"""

import datetime
import grp
import json
import pwd
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from smbfuse.cli import control
from smbfuse.cli.errors import OK, CommandError, printable
from smbfuse.cli.status import size_text

# `--json` always has all of these, with null for what does not apply or is not known.
_KEYS = (
    "path", "windows_path", "type", "size", "owner", "group", "acl", "acl_protected", "rights",
    "attributes", "created", "mode", "uid", "gid", "cached", "pinned", "pending", "problem",
)  # fmt: skip
_FULL_CONTROL = 7


def run(arguments: Namespace) -> int:
    mounted, inside = control.locate(arguments.path)
    try:
        answer = control.request(mounted, "info", path=inside)
    except CommandError as error:
        raise CommandError(f"{arguments.path}: {error}") from None
    report: dict[str, Any] = dict.fromkeys(_KEYS) | answer
    report["path"] = control.in_mount(mounted, inside)
    if report["created"] is not None:
        report["created"] = local_time(report["created"] // 10**9).isoformat()
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        lines = (f"  {key:<14}{text}" for key, text in _rows(report) if text)
        print("\n".join(map(printable, (report["path"], *lines))))
    return OK


def local_time(seconds: int) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).astimezone()


def _account(account: dict[str, Any] | None) -> str | None:
    return str(account["name"] or account["sid"] or "an unknown account") if account else None


def _numbered(number: int | None, look_up: Callable[[int], Sequence[Any]]) -> str | None:
    try:
        return None if number is None else f"{look_up(number)[0]} ({number})"
    except (KeyError, OverflowError):
        return str(number)


def _rights(names: list[str]) -> str:
    return "full control" if len(names) == _FULL_CONTROL else ", ".join(names) or "nothing"


def _entry(ace: dict[str, Any]) -> str:
    notes = ["inherited"] * ace["inherited"]
    if heirs := " and ".join(ace["passed_to"]):
        notes.append(f"{'only' if ace['inherit_only'] else 'also'} for the {heirs} in it")
    rights = _rights(ace["rights"]) if ace["rights"] or not ace["mask"] else "attributes only"
    return f"{ace['type']} {_account(ace)}: {rights}" + f" ({'; '.join(notes)})" * bool(notes)


def _rows(report: dict[str, Any]) -> Iterator[tuple[str, str | None]]:
    yield "Windows path", report["windows_path"]
    size = f", {size_text(report['size'])}" if report["type"] == "file" else ""
    yield "type", report["type"] and report["type"] + size
    yield "owner", _account(report["owner"]) or _numbered(report["uid"], pwd.getpwuid)
    yield "group", _account(report["group"]) or _numbered(report["gid"], grp.getgrgid)
    yield "mode", report["mode"]
    if report["acl"] is not None:
        entries = [*map(_entry, report["acl"])] or ["empty, so it admits nobody"]
        entries += ["nothing is inherited from the folder"] * report["acl_protected"]
        yield from (("" if number else "ACL", text) for number, text in enumerate(entries))
    if report["rights"] is not None:
        yield "your rights", _rights(report["rights"])
    if report["attributes"] is not None:
        yield "attributes", ", ".join(report["attributes"]) or "none"
    yield "created", report["created"] and report["created"][:19].replace("T", " ")
    for key in ("cached", "pinned", "pending")[report["type"] != "file" :]:
        yield key, None if report[key] is None else "yes" if report[key] else "no"
    yield "note", report["problem"]
