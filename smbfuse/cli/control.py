"""Sends one request to a mount's daemon, for commands such as `pin` and `pending`.

control_server.py has the other end. Nothing here imports trio, so that the commands start quickly.
"""

import json
import os
import time
from collections.abc import Callable
from typing import Any

from smbfuse.cli import status_socket
from smbfuse.cli.errors import CommandError, UsageError
from smbfuse.cli.mountpoint import resolve
from smbfuse.mountinfo import Mounted, our_mounts

Message = dict[str, Any]

# A new mount is in the kernel's table a moment before its daemon listens.
_START_SECONDS = 1.0


def locate(path: str, *, follows_link: bool = True) -> tuple[Mounted, str]:
    """Return the mount that holds `path`, and the path from the top of that mount."""
    folder, name = os.path.split(os.path.abspath(path))
    full = resolve(path) if follows_link else os.path.join(resolve(folder), name)
    holders = [
        each
        for each in our_mounts()
        if os.path.commonpath([full, each.mountpoint]) == each.mountpoint
    ]
    if not holders:
        raise UsageError(
            f"{path} is not in an smbfuse or 9pmount mount; `smbfuse status` lists them"
        )
    mounted = max(reversed(holders), key=lambda each: len(each.mountpoint))
    if os.geteuid() not in (0, mounted.owner):
        raise UsageError(f"only root and the user who mounted {mounted.mountpoint} may do that")
    inside = os.path.join(mounted.root, os.path.relpath(full, mounted.mountpoint))
    return mounted, os.path.normpath(inside).lstrip("/")


def in_mount(mounted: Mounted, path: str) -> str:
    """The reverse of `locate`."""
    return os.path.normpath(
        os.path.join(mounted.mountpoint, os.path.relpath(f"/{path}", mounted.root))
    )


def request(
    mounted: Mounted, command: str, on_progress: Callable[[Message], None] = lambda _: None,
    **arguments: object,
) -> Message:  # fmt: skip
    """Return the daemon's answer, however long it takes, or raise `CommandError`."""
    message = {"command": command, "arguments": arguments}
    deadline, name = time.monotonic() + _START_SECONDS, mounted.mountpoint or "a mount"
    try:
        while True:
            with status_socket.connected(mounted, status_socket.CONTROL) as daemon:
                if daemon is not None:
                    daemon.connection.sendall(json.dumps(message).encode() + b"\n")
                    return _answer(daemon.connection.makefile("rb"), on_progress)
            if time.monotonic() > deadline:
                raise CommandError(f"{name}: its daemon has ended, or is from before an upgrade")
            time.sleep(0.02)
    except (OSError, ValueError):
        raise CommandError(f"{name}: its daemon has ended, or does not answer") from None


def _answer(stream: Any, on_progress: Callable[[Message], None]) -> Message:
    """The daemon sends progress while it works, so the socket's timeout ends only a stuck wait."""
    with stream:
        while "progress" in (message := dict(json.loads(stream.readline()))):
            on_progress(message["progress"])
    if "usage" in message:
        raise UsageError(message["usage"])
    if "error" in message:
        raise CommandError(message["error"])
    return message
