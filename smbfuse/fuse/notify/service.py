"""Puts the parts of `notify` together for one mount."""

import contextlib
import logging
import os
from collections.abc import Iterator

import trio

from smbfuse.fuse.guard import Guard
from smbfuse.fuse.notify.actor import set_read_only
from smbfuse.fuse.notify.stage import Stage
from smbfuse.fuse.notify.watches import Watches
from smbfuse.fuse.tap import Tap
from smbfuse.mountinfo import Mounted
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.watching.folder import Watch

log = logging.getLogger(__name__)


def _show_as_read_only(mounted: Mounted) -> bool:
    """Mark the mount, but not its file system, which must take the actor's calls.

    Only root can, and only since Linux 5.12. Either way the daemon refuses every change.
    """
    with contextlib.suppress(OSError):
        # An open with O_PATH asks the daemon nothing.
        top = os.open(mounted.mountpoint, os.O_PATH)
        try:
            set_read_only(top, True)
            return True
        finally:
            os.close(top)
    return False


@contextlib.contextmanager
def notifying(
    system: FileSystem, tap: Tap, guard: Guard, mounted: Mounted, is_read_only: bool
) -> Iterator[None]:
    device = os.makedev(*map(int, mounted.device.split(":")))
    stage = Stage(
        system, tap, mounted.mountpoint, device, is_read_only and _show_as_read_only(mounted)
    )
    if (watcher := system.begin_watching(stage.act)) is None:
        log.warning("notify does nothing: listing this tree may have side effects; see prefetch=on")
        yield
        return
    token, is_over = trio.lowlevel.current_trio_token(), False

    def report(watches: dict[int, Watch]) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(lambda: None if is_over else watcher.watch(watches))

    watches = Watches(device, guard.callers, report)
    watches.start()
    try:
        yield
    finally:
        is_over = True
        watches.stop()
        watcher.stop()
        stage.stop()
