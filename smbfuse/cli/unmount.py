"""umount(8)'s helper: returns only when the daemon has sent all that it holds, and has ended.

The kernel does not wait for a FUSE daemon, and at a shutdown the network goes down next.
"""

import contextlib
import os
import select
import subprocess
import time

from smbfuse.cli import journals, status, status_socket
from smbfuse.cli.errors import OK, complain
from smbfuse.cli.mountpoint import resolve
from smbfuse.mountinfo import Mounted, mounted_at

# A daemon gives up by itself on a server that has gone. This is for one that is stopped.
_TIMEOUT_SECONDS = 300.0
# For a program that has been told to end to do so, once nothing is unsent.
_GRACE_SECONDS, _POLL_SECONDS = 5.0, 0.25


def run(words: list[str]) -> int:
    """umount(8) gives the mount point first, and then its own flags."""
    path, flags = words[:1], words[1:]
    # To a user, -c is forbidden. It keeps root's umount from touching a mount that hangs.
    command = ["/bin/umount", "-i", *["-c"] * (os.getuid() == 0), *flags, "--", *path]
    # A lazy or forced unmount does not wait, nor does one in another namespace.
    waits = path and not {"-l", "-f", "-N"} & set(flags)
    mounted = mounted_at(resolve(path[0])) if waits else None
    if mounted is None or (daemon := _daemon_pidfd(mounted)) is None:
        return subprocess.call(command)
    is_journaling = mounted.device in status_socket.journaling_devices(mounted.owner)
    before = _ask(mounted) if is_journaling else {}
    # Beforehand, since its device number may go to a new mount as soon as the last one is gone.
    mounts = _mounts_of(mounted.device)
    is_done = _is_shutting_down() and _retry_while_busy(command, mounted)
    code = OK if is_done else subprocess.call(command)
    # The daemon goes on for as long as its mount is bound elsewhere, or is in another namespace.
    if code == OK and len(mounts) > 1 and mounts & _mounts_of(mounted.device):
        if (report := _ask(mounted)).get("pending_changes"):
            text = f"process {report['pid']} goes on delivering {status.pending_text(report)}"
            complain("umount", f"{mounted.source} is still mounted elsewhere; {text}")
    elif code == OK and (report := _await_end(daemon, mounted) or before).get("journal"):
        _report_unflushed(mounted, report)
    return code


def _ask(mounted: Mounted) -> status.Report:
    with contextlib.suppress(OSError, ValueError):
        return status_socket.ask(mounted) or {}
    return {}


def _await_end(daemon: int, mounted: Mounted) -> status.Report:
    """A journal may take any time. Its daemon gives up by itself once nothing moves.
    Returns its last report."""
    report: status.Report = {}
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while not select.select([daemon], [], [], _POLL_SECONDS)[0] and time.monotonic() < deadline:
        if (answer := _ask(mounted)).get("pending_changes"):
            deadline = time.monotonic() + _TIMEOUT_SECONDS
        report = answer or report
    return report


def _report_unflushed(mounted: Mounted, report: status.Report) -> None:
    """Root may not open another user's journal, and goes by the daemon's last report."""
    folder = report["journal"]
    if mounted.owner == os.getuid():
        report = journals.report_after_exit(folder) or {}
    if os.path.isdir(folder) and (report.get("pending_changes") or report.get("conflicts")):
        complain(
            "umount",
            f"{mounted.source}: not all has been delivered; the journal keeps "
            f"{status.pending_text(report)}; mount it again with writeback, or see `smbfuse sync`",
        )


def _daemon_pidfd(mounted: Mounted) -> int | None:
    """A descriptor that becomes readable when its daemon ends."""
    with contextlib.suppress(OSError), status_socket.connected(mounted) as daemon:
        return daemon and os.pidfd_open(daemon.pid)
    return None


def _is_shutting_down() -> bool:
    if os.getuid() != 0 or not os.path.isdir("/run/systemd/system"):
        return False
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        said = subprocess.run(
            ["/bin/systemctl", "is-system-running"], capture_output=True, timeout=20
        )
        return said.stdout.strip() == b"stopping"
    return False


def _retry_while_busy(command: list[str], mounted: Mounted) -> bool:
    """systemd ends programs and unmounts at once. Their last closes keep the mount busy."""
    began = unsent_at = time.monotonic()
    while subprocess.call(command, stderr=subprocess.DEVNULL) != OK:
        if _ask(mounted).get("unsent_bytes"):
            unsent_at = time.monotonic()
        if time.monotonic() > min(unsent_at + _GRACE_SECONDS, began + _TIMEOUT_SECONDS):
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _mounts_of(device: str) -> set[bytes]:
    """Their ids, in all the mount namespaces that we can see."""
    ids, wanted = set(), device.encode()
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/mountinfo", "rb") as table:
            ids |= {line[0] for line in map(bytes.split, table) if line[2] == wanted}
    return ids
