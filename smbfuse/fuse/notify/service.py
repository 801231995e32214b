"""Starts and stops the parts of `notify` for one mount, and keeps a read-only mount read-only.

`notify` raises inotify events by having a helper process, the injector, make calls such as mknod
and unlink on the mount. On a read-only file system the kernel would refuse those calls. So with
both `ro` and `notify`, the file system is mounted read-write, and the daemon refuses the changes of
all other processes itself.
"""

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
# These requests are refused only if they ask for writing. Requests that write to an open file need
# no check, since no file can be opened for writing.
_WRITING_BITS = {opcodes.OPEN: os.O_ACCMODE | os.O_TRUNC, opcodes.ACCESS: os.W_OK}


def read_only_handlers(tap: Tap) -> dict[int, Callable[[Request], bool]]:
    """Return tap handlers that answer changes with EROFS. The injector's requests bypass them."""

    def refuse(request: Request) -> bool:
        bits = _WRITING_BITS.get(request.opcode)
        if bits is not None and not request.arguments(_FIRST_WORD)[0] & bits:
            return False
        tap.reply(request.unique, error=errno.EROFS)
        return True

    return dict.fromkeys((*_CHANGES, *_WRITING_BITS), refuse)


def _show_as_read_only(mounted: Mounted) -> bool:
    """Try to set the read-only flag on the mount, but not on its file system.

    The mount table then shows `ro`, and the injector can still work through a writable clone of the
    mount. This needs root and Linux 5.12. If it fails, only the mount table is wrong.
    """
    with contextlib.suppress(OSError):
        # An open with O_PATH sends no request, which this thread could not answer.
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
    """Report other clients' changes through inotify for as long as the block runs."""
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
        # The scanner calls this in its own thread.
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
