"""`smbfuse sync`: waits until the server has all changes, and reports those that it refused.

On a `writeback` mount, a program's change succeeds as soon as it is in the local journal. If the
server later refuses it, or it conflicts with another client's, no program is left to get the error.
This command is where the user learns of it.

With `--save`, the refused files are copied to a local folder, and their changes are then dropped
from the journal. The journal may have the only copy, so the order is strict:

1. The daemon lists the refused changes, each with a version.
2. We write a copy of each, and flush it to the disk (saving.py).
3. We send back the versions that we saved, and the daemon drops only the changes that still have
   them. A file that was written to meanwhile stays.

The daemon's side is sync_server.py. If a journal has no daemon, this process opens it itself
(daemonless.py). Nothing can then be sent to the server, but `--save` works in the same way.
"""

import contextlib
import errno
import json
import os
import shlex
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, Protocol

from smbfuse.cli import journals, offline, saving, status, status_socket
from smbfuse.cli.errors import FAILED, OK, UsageError, complain
from smbfuse.cli.progress import ProgressBar
from smbfuse.mountinfo import Mounted

Message = dict[str, Any]

_PROGRAM = "smbfuse sync"
# The journal may hold all of a file, only what was appended to it, or scattered parts of it.
_SAVED_AS = {
    "whole": "saved as",
    "appended": "what was appended is saved as",
    "partial": "what was written is saved, with zeros for the gaps, as",
}


class _JournalAccess(Protocol):
    """A journal, reached either through its daemon or by opening it in this process."""

    def read(self, number: int) -> tuple[Message, saving.Parts]:
        """Return a description of a refused file's data, and the data in parts."""

    def finish(self, told: list[int], saved: list[tuple[int, int]]) -> Message:
        """Clear the conflicts that were reported, and drop the changes that were saved."""


def run(arguments: Namespace) -> int:
    chosen = status.select(arguments.mountpoint)
    folder = None if arguments.save is None else os.path.realpath(arguments.save)
    points = [report["mountpoint"] for report, _ in chosen if report["mountpoint"]]
    if folder and any(os.path.commonpath([folder, point]) == point for point in points):
        raise UsageError("--save needs a folder outside the mount")
    outcomes = []
    for report, mounted in chosen:
        outcome = None if mounted is None else _sync_with_daemon(report, mounted, folder)
        if mounted is None:
            outcome = _sync_without_daemon(report, folder)
        elif outcome is None:
            outcome = _sync_after_daemon_exit(report, folder, arguments.mountpoint is None)
        outcomes.append(outcome)
        if mounted is not None and report["mountpoint"] and report.get("pins"):
            outcomes.append(offline.fetch(_PROGRAM, mounted, "refresh"))
    return OK if all(outcomes) else FAILED


def _sync_with_daemon(report: Message, mounted: Mounted, folder: str | None) -> bool | None:
    """Return whether all went well, or None if the daemon has ended or does not answer."""
    with contextlib.suppress(OSError, ValueError):
        # A new mount is in the kernel's table a moment before its daemon listens.
        deadline = time.monotonic() + 1
        while status_socket.ask(mounted) is None and time.monotonic() < deadline:
            time.sleep(0.02)
        with status_socket.connected(mounted, status_socket.SYNC) as daemon:
            if daemon is None:
                return _await_unsent(mounted)
            daemon.connection.settimeout(None)
            with daemon.connection.makefile("rwb") as stream:
                journal = _DaemonClient(stream)
                return _report_and_save(
                    report, journal.wait(is_saving=folder is not None), journal, folder
                )
    return None


def _sync_after_daemon_exit(report: Message, folder: str | None, is_one_of_all: bool) -> bool:
    """Deal with a daemon that we could not talk to, and return whether all is well even so.

    A daemon whose mount is gone exits as soon as it has flushed its journal, so that is no failure
    unless it left something behind.
    """
    if report["state"] != "detached":
        complain(_PROGRAM, f"{report['mountpoint']}: its daemon has ended, or does not answer")
        # A dead daemon may have left a journal. If all mounts were asked for, that journal is in
        # the list already.
        if report["state"] == "dead" and not is_one_of_all:
            for leftover in journals.leftovers():
                if leftover.daemon is None and leftover.is_named(report["source"]):
                    _sync_without_daemon(leftover.report, folder)
        return False
    left = journals.report_after_exit(report["journal"])
    return left is None or _sync_without_daemon(left, folder)


def _sync_without_daemon(report: Message, folder: str | None) -> bool:
    """Report a journal that has no daemon. It is opened only to save, or to list conflicts."""
    name = report["source"] or report["journal"]
    has_only_conflicts = not (report["pending_changes"] or report["problems"])
    if report["problems"] or (folder is None and not has_only_conflicts):
        complain(_PROGRAM, f"{name}: {status.describe_unmounted(report)}")
        return False
    from smbfuse.cli.daemonless import with_journal

    return with_journal(
        report["journal"],
        lambda journal: _report_and_save(report, journal.survey(), journal, folder),
    )


def _await_unsent(mounted: Mounted) -> bool:
    """Sync a mount without `writeback`, by waiting until its write buffers are empty."""
    while (report := status_socket.ask(mounted)) and report["unsent_bytes"]:
        time.sleep(0.05)
    if report is None:
        raise ConnectionError
    return True


class _DaemonClient:
    """The command's end of the protocol that sync_server.py describes."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def _send(self, **message: object) -> None:
        self._stream.write(json.dumps(message).encode() + b"\n")
        self._stream.flush()

    def _receive(self) -> Message:
        return dict(json.loads(self._stream.readline()))

    def wait(self, is_saving: bool) -> Message:
        """Show progress until the daemon is done, and return its refusals and conflicts."""
        with contextlib.closing(ProgressBar("changes")) as bar:
            while "pending_changes" in (message := self._receive()):
                # An older daemon does not know the request `saving`. We recognise it by the lack of
                # `problems` in its progress messages.
                if is_saving and "problems" in message:
                    self._send(saving=True)
                    is_saving = False
                bar.show(message["pending_changes"], message["pending_bytes"])
        return message

    def read(self, number: int) -> tuple[Message, saving.Parts]:
        def checked(message: Message) -> Message:
            if "error" in message:
                raise OSError(errno.EIO, message["error"])
            return message

        def parts() -> Iterator[tuple[int, bytes]]:
            while "end" not in (message := checked(self._receive())):
                yield message["offset"], self._stream.read(message["length"])

        self._send(read=number)
        return checked(self._receive()), parts()

    def finish(self, told: list[int], saved: list[tuple[int, int]]) -> Message:
        self._send(told=told, saved=saved)
        return self._receive()


def _report_and_save(
    report: Message, message: Message, journal: _JournalAccess, folder: str | None
) -> bool:
    """Print the conflicts and refusals in `message`, and save the latter to any `folder`.

    Returns True only if there was nothing to report.
    """
    top = report["mountpoint"] or report["last_mountpoint"] or report["source"]
    if "error" in message:
        complain(_PROGRAM, f"{top}: {message['error']}")
        return False
    for problem in message.get("problems", ()):
        complain(_PROGRAM, f"{top}: {problem}")
    for _, path, text in message["conflicts"]:
        complain(_PROGRAM, f"conflict: {os.path.join(top, path)}: {text}")
    saved, is_connected = [], message.get("connected", True)
    if is_waiting := bool(message.get("offline") and message["refusals"] and folder is None):
        count, message["refusals"] = len(message["refusals"]), []
        complain(_PROGRAM, f"{top} is offline, so {count} changes wait; see `smbfuse pending`")
    for refusal in message["refusals"]:
        path = os.path.join(top, refusal["path"])
        text = f"refused: cannot {refusal['action']} {path}: {refusal['reason']}"
        if folder is not None:
            in_mount = path if report["mountpoint"] and is_connected else None
            try:
                outcome, may_drop = _save(refusal, journal, in_mount, folder)
            except OSError as error:
                outcome, may_drop = f"it stays, since it cannot be saved: {error.strerror}", False
            text += f"; {outcome}"
            saved += [(refusal["number"], refusal["version"])] * may_drop
        complain(_PROGRAM, text)
    answer = journal.finish([number for number, _, _ in message["conflicts"]], saved)
    if answer.get("kept") or "error" in answer:
        stay = "some stay, since they have changed meanwhile, or are in the middle of a rename"
        complain(_PROGRAM, answer.get("error", stay))
    elif message["refusals"] and folder is None:
        command = f"{_PROGRAM} {shlex.quote(top)} --save FOLDER"
        complain(_PROGRAM, f"they stay in the journal and are tried again; or run: {command}")
    return not (
        is_waiting or message["conflicts"] or message["refusals"] or message.get("problems")
    )


def _save(
    refusal: Message, journal: _JournalAccess, in_mount: str | None, folder: str
) -> tuple[str, bool]:
    """Save one refused change. Returns what to tell the user, and whether it may be dropped.

    `in_mount` is the file's path in the mount, if the mount is there and connected.
    """
    kind, target = refusal["kind"], os.path.join(folder, refusal["path"])
    # A removal, a rename or a change of attributes has no data to save.
    if not kind:
        return "dropped", True
    if kind == "folder":
        return f"saved as {saving.make_folder(target)}", True
    if "is_whole" not in refusal:
        raise OSError(errno.EPROTO, "its daemon is from before an upgrade; unmount it first")
    if kind == "symlink":
        return f"saved as {saving.save_symlink(target, refusal['target'])}", True
    if in_mount is not None and not refusal["is_whole"]:
        # The journal has only a part of the file. Reading it through the mount adds the rest from
        # the server.
        with contextlib.suppress(OSError):
            return f"saved as {saving.save_from_mount(target, in_mount)}", True
    held, parts = journal.read(refusal["number"])
    try:
        text = f"{_SAVED_AS[held['form']]} {saving.save_from_journal(target, held, parts)}"
    finally:
        # Even if saving failed, the daemon sends all the parts, and they must be read before its
        # next message.
        for _ in parts:
            pass
    if held["needs_draft"]:
        return f"{text}; it stays, since the rest is in a temporary file on the server", False
    return text, True
