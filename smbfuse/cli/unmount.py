"""The helper for umount(8), which returns only when the daemon has sent everything and ended.

The kernel's unmount does not wait for a FUSE daemon. At a shutdown the network goes down next, and
writes that the daemon still holds would be lost. So umount(8) runs this helper, as
`umount.fuse.TYPE`. It has the real umount do the unmounting, waits for the daemon to exit, and
warns of any changes that are left in a `writeback` journal.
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

# A daemon gives up by itself on a server that has gone. This limit is for a daemon that is stopped
# or stuck.
_TIMEOUT_SECONDS = 300.0
# At a shutdown, once nothing is unsent, programs get this long to close their files.
_GRACE_SECONDS, _POLL_SECONDS = 5.0, 0.25


def run(words: list[str]) -> int:
    """Unmount and wait. umount(8) passes the mount point first, and then its own flags."""
    path, flags = words[:1], words[1:]
    # -i keeps umount from running this helper again. -c keeps it from resolving the path, which
    # would touch a mount that may hang, but only root may give it.
    command = ["/bin/umount", "-i", *["-c"] * (os.getuid() == 0), *flags, "--", *path]
    # We do not wait after a lazy or forced unmount, or one in another namespace.
    waits = path and not {"-l", "-f", "-N"} & set(flags)
    mounted = mounted_at(resolve(path[0])) if waits else None
    if mounted is None or (daemon := _daemon_pidfd(mounted)) is None:
        return subprocess.call(command)
    is_journaling = mounted.device in status_socket.journaling_devices(mounted.owner)
    before = _ask(mounted) if is_journaling else {}
    # Note these before the unmount, after which a new mount may get the same device number.
    mounts = _mounts_of(mounted.device)
    is_done = _is_shutting_down() and _retry_while_busy(command, mounted)
    code = OK if is_done else subprocess.call(command)
    # If the mount is also bound elsewhere, or is in another namespace, the daemon will not end, and
    # there is nothing to wait for.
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
    """Wait for the daemon with this pidfd to exit, and return its last status report.

    Flushing a journal may take any time, so the limit restarts while changes are pending. The
    daemon gives up by itself if it makes no progress.
    """
    report: status.Report = {}
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while not select.select([daemon], [], [], _POLL_SECONDS)[0] and time.monotonic() < deadline:
        if (answer := _ask(mounted)).get("pending_changes"):
            deadline = time.monotonic() + _TIMEOUT_SECONDS
        report = answer or report
    return report


def _report_unflushed(mounted: Mounted, report: status.Report) -> None:
    """Warn if the journal still holds changes or conflicts.

    Root may not open another user's journal, and then goes by the daemon's last report.
    """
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
    """Return a descriptor that becomes readable when the mount's daemon exits."""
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
    """Repeat the unmount during a shutdown until it succeeds, and return whether it did.

    systemd stops programs and unmounts at the same time. A program's last close waits for its
    writes to reach the server, and keeps the mount busy until then.
    """
    began = unsent_at = time.monotonic()
    while subprocess.call(command, stderr=subprocess.DEVNULL) != OK:
        if _ask(mounted).get("unsent_bytes"):
            unsent_at = time.monotonic()
        if time.monotonic() > min(unsent_at + _GRACE_SECONDS, began + _TIMEOUT_SECONDS):
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _mounts_of(device: str) -> set[bytes]:
    """Return the ids of all mounts of this device, in every mount namespace that we can see."""
    ids, wanted = set(), device.encode()
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/mountinfo", "rb") as table:
            ids |= {line[0] for line in map(bytes.split, table) if line[2] == wanted}
    return ids
