"""Puts the parts of `notify` together for one mount."""

import contextlib
import errno
import logging
import os
import struct
from collections.abc import Callable, Iterator

import trio

from smbfuse.fuse import opcodes
from smbfuse.fuse.guard import RequestGuard
from smbfuse.fuse.notify.injector import Injector
from smbfuse.fuse.notify.injector_process import set_read_only
from smbfuse.fuse.notify.watch_scanner import WatchScanner
from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap
from smbfuse.mountinfo import Mounted
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.watching.folder import Watch

log = logging.getLogger(__name__)

_FIRST_WORD = struct.Struct("=I")
_CHANGES = (
    opcodes.SETATTR, opcodes.SYMLINK, opcodes.MKNOD, opcodes.MKDIR, opcodes.UNLINK, opcodes.RMDIR,
    opcodes.RENAME, opcodes.RENAME2, opcodes.LINK, opcodes.SETXATTR, opcodes.REMOVEXATTR,
    opcodes.CREATE, opcodes.TMPFILE,
)  # fmt: skip
# Nothing can be written without an open for that.
_WRITING_BITS = {opcodes.OPEN: os.O_ACCMODE | os.O_TRUNC, opcodes.ACCESS: os.W_OK}


def read_only_handlers(tap: Tap) -> dict[int, Callable[[Request], bool]]:
    def refuse(request: Request) -> bool:
        bits = _WRITING_BITS.get(request.opcode)
        if bits is not None and not request.arguments(_FIRST_WORD)[0] & bits:
            return False
        tap.reply(request.unique, error=errno.EROFS)
        return True

    return dict.fromkeys((*_CHANGES, *_WRITING_BITS), refuse)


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
    system: FileSystem, tap: Tap, guard: RequestGuard, mounted: Mounted, is_read_only: bool
) -> Iterator[None]:
    device = os.makedev(*map(int, mounted.device.split(":")))
    injector = Injector(
        system, tap, mounted.mountpoint, device, is_read_only and _show_as_read_only(mounted)
    )
    if (watcher := system.begin_watching(injector.inject)) is None:
        log.warning("notify does nothing: listing this tree may have side effects; see prefetch=on")
        yield
        return
    token, is_over = trio.lowlevel.current_trio_token(), False

    def report(watches: dict[int, Watch]) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(lambda: None if is_over else watcher.watch(watches))

    scanner = WatchScanner(device, guard.callers, report)
    scanner.start()
    try:
        yield
    finally:
        is_over = True
        scanner.stop()
        watcher.stop()
        injector.stop()
