"""`smbfuse offline`, `online`, `pin` and `unpin`. The daemon does the work (offline_server.py)."""

import contextlib
from argparse import Namespace

from smbfuse.cli import control
from smbfuse.cli.errors import FAILED, OK, complain
from smbfuse.cli.progress import ProgressBar
from smbfuse.mountinfo import Mounted


def offline(arguments: Namespace) -> int:
    control.request(control.locate(arguments.mountpoint)[0], "offline")
    return OK


def online(arguments: Namespace) -> int:
    answer = control.request(mounted := control.locate(arguments.mountpoint)[0], "online")
    if answer["offline"]:
        text = f"{mounted.mountpoint} goes online once its server answers: {answer['why']}"
        complain("smbfuse online", f"note: {text}")
    return OK


def _by_mount(paths: list[str]) -> dict[Mounted, list[str]]:
    found: dict[Mounted, list[str]] = {}
    for mounted, inside in map(control.locate, paths):
        found.setdefault(mounted, []).append(inside)
    return found


def fetch(program: str, mounted: Mounted, command: str, **arguments: object) -> bool:
    """Wait for a request that fetches pins, and return whether all of them are complete."""
    with contextlib.closing(ProgressBar("files")) as bar:
        answer = control.request(
            mounted,
            command,
            lambda left: bar.show(left["files"], max(0, left["size"])),
            **arguments,
        )
    for pin in answer["incomplete"]:
        problem = pin["problem"] or "its files keep changing, or the cache has no room"
        path = control.in_mount(mounted, pin["path"])
        complain(program, f"{path} is pinned, but not all of it is here yet: {problem}")
    return not answer["incomplete"]


def pin(arguments: Namespace) -> int:
    chosen = _by_mount(arguments.paths).items()
    done = [fetch("smbfuse pin", mounted, "pin", paths=paths) for mounted, paths in chosen]
    return OK if all(done) else FAILED


def unpin(arguments: Namespace) -> int:
    for mounted, paths in _by_mount(arguments.paths).items():
        control.request(mounted, "unpin", paths=paths)
    return OK
