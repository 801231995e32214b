"""The life of a mount, from connecting to the server to logging off.

`serve` connects first and mounts second, so that a wrong password or share fails the command and
leaves nothing mounted. It then serves requests until the file system is unmounted or the daemon
gets a signal. The end goes in this order, so that no accepted change is dropped:

1. After a signal, the kernel is made to write back the dirty pages of mapped files.
2. New requests are refused, and changes that have been committed get time to finish.
3. The remaining requests are cancelled, and the mount is removed if it is still there.
4. The file system sends its buffered writes and closes its files, and the back end logs off.
"""

import contextlib
import dataclasses
import errno
import logging
import os
import signal
import subprocess
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager

import pyfuse3
import trio

from smbfuse.fuse import tap as tap_module
from smbfuse.fuse.guard import INTERRUPT, RequestGuard
from smbfuse.fuse.handshake import INIT, answer_init
from smbfuse.fuse.kernel_cache import Invalidator, prune_periodically
from smbfuse.fuse.operations import Operations
from smbfuse.fuse.raw_handlers import RawHandlers
from smbfuse.fuse.request import Request
from smbfuse.fuse.settings import KernelSettings
from smbfuse.fuse.tap import Tap
from smbfuse.fuse.tuning import collect_garbage_periodically, tune_process
from smbfuse.fuse.workers import Workers
from smbfuse.mountinfo import is_uppermost, mounted_at
from smbfuse.vfs.backend import UNKNOWN_FOLDER, Backend, FsError, HostDown, MountError, Notices
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.settings import VfsSettings

log = logging.getLogger(__name__)

# These are the time limits for steps 1 and 2 above. Step 2 also ends if the connection is down.
_MAPPED_PAGES_SECONDS = 5.0
_CHANGES_SECONDS = 10.0


class _LateBoundNotices:
    """Passes a back end's lease breaks and reconnects on to the file system, once that exists.

    The back end needs a listener when it connects, but the file system can be built only
    afterwards. Until then nothing is cached, so there is nothing to tell.
    """

    system: FileSystem | None = None

    async def lease_broken(self, lease_key: int) -> None:
        if self.system is not None:
            await self.system.lease_broken(lease_key)

    def reconnected(self) -> None:
        if self.system is not None:
            self.system.reconnected()


async def serve(
    kernel: KernelSettings,
    vfs: VfsSettings,
    connect: Callable[[Notices], AbstractAsyncContextManager[Backend]],
    on_ready: Callable[["MountSession"], None],
) -> None:
    """Connect, mount, and serve until an unmount or a signal. `on_ready` is called once it works.

    If the mount cannot be made, this raises `MountError` and leaves nothing mounted.
    """
    notices = _LateBoundNotices()
    async with connect(notices) as backend:
        try:
            root = await backend.stat(())
        except HostDown:
            root = UNKNOWN_FOLDER
        except FsError as error:
            raise MountError(f"cannot read the root of {kernel.source}: {error}") from None
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:
                invalidator = Invalidator(nursery)
                system = notices.system = FileSystem(backend, root, vfs, invalidator, nursery)
                await MountSession(system, invalidator, nursery, kernel).run(signals, on_ready)
                await system.close()
                nursery.cancel_scope.cancel()


class MountSession:
    """Wires the workers, the guard and the handlers together, and runs them for one mount."""

    def __init__(
        self,
        system: FileSystem,
        invalidator: Invalidator,
        nursery: trio.Nursery,
        kernel: KernelSettings,
    ) -> None:
        self.system = system
        self._invalidator = invalidator
        self._kernel = kernel
        self._is_read_only = "ro" in kernel.flags
        self._maps_direct_files = False
        tap = self._tap = tap_module.LOADED if isinstance(tap_module.LOADED, Tap) else None
        guard = self._guard = RequestGuard(tap, nursery, system)
        self._workers = Workers(tap, guard)
        operations = self._operations = Operations(system, guard, self._workers, kernel.only_uid)
        if tap is not None:
            raw_handlers = RawHandlers(
                system, operations.files, operations.before_write, guard, tap, nursery
            )
            handlers = {INIT: self._init, INTERRUPT: guard.interrupt, **raw_handlers.handlers()}
            if kernel.notifies and self._is_read_only:
                # `notify` raises events by making changes on the mount, which the kernel would
                # refuse on a read-only one. So mount read-write, and refuse everybody else's
                # changes ourselves.
                from smbfuse.fuse.notify.service import read_only_handlers

                handlers |= read_only_handlers(tap)
                self._kernel = dataclasses.replace(kernel, flags=kernel.flags - {"ro"})
            tap.intercept(handlers)
        elif kernel.notifies:
            raise MountError(f"notify needs the C helper, which did not load ({tap_module.LOADED})")
        self._services = contextlib.ExitStack()

    def _init(self, request: Request) -> bool:
        if self._tap is not None:
            locks = self.system.locks.reaches_server
            self._maps_direct_files = answer_init(self._tap, request, locks)
        # libfuse must see the request too, to initialise itself.
        return False

    async def run(
        self, signals: AsyncIterator[int], on_ready: Callable[["MountSession"], None]
    ) -> None:
        logging.getLogger("pyfuse3").addFilter(_is_no_late_reply)
        if self._kernel.replaces_dead_mount:
            _detach(self._kernel.mountpoint)
        _mount(self._operations, self._kernel)
        mounted = mounted_at(self._kernel.mountpoint)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._finish_startup, on_ready)
                nursery.start_soon(self._end_on_signal, signals, nursery.cancel_scope)
                nursery.start_soon(self._end_on_unmount)
                nursery.start_soon(collect_garbage_periodically)
                nursery.start_soon(self._prune)
                await self._workers.run()
                nursery.cancel_scope.cancel()
        finally:
            self._services.close()
            self._guard.close()
            # libfuse unmounts by path. After a lazy unmount, that path may lead to another mount,
            # which must be left alone.
            pyfuse3.close(unmount=mounted is None or is_uppermost(mounted))
            self._invalidator.stop()
            self._operations.release_all()

    async def _finish_startup(self, on_ready: Callable[["MountSession"], None]) -> None:
        await self._operations.initialized.wait()
        # A request has been served without our wait function, so pyfuse3's internals have changed.
        if self._workers.device < 0:
            raise MountError(f"pyfuse3 {pyfuse3.__version__} does not work as 3.5.0 does; use that")
        if self._kernel.notifies:
            self._begin_notifying()
        if self._tap is None or not self._tap.is_active:
            log.warning(
                "locks are local to this machine, and requests cannot be interrupted: "
                "the C helper did not load (%s)",
                "pyfuse3 does not call it" if self._tap else tap_module.LOADED,
            )
        self._invalidator.begin(self._workers.device, self._maps_direct_files)
        tune_process()
        on_ready(self)

    async def suspend(self, patience: float) -> None:
        await self._guard.suspend(patience)

    def resume(self) -> None:
        self._guard.is_asleep = False
        self.expire_all()

    def expire_all(self) -> None:
        """Distrust all that is cached in memory, here and in the kernel."""
        self.system.expire_all()
        self._invalidator.drop_names()

    async def _prune(self) -> None:
        await self._operations.initialized.wait()
        await prune_periodically(self.system, self._workers.device)

    def _begin_notifying(self) -> None:
        from smbfuse.fuse.notify.service import notifying

        tap, mounted = self._tap, mounted_at(self._kernel.mountpoint)
        if tap is None or not tap.is_active or mounted is None:
            raise MountError("notify needs the C helper, which pyfuse3 does not call")
        self._services.enter_context(
            notifying(self.system, tap, self._guard, mounted, self._is_read_only)
        )

    async def _end_on_signal(self, signals: AsyncIterator[int], serving: trio.CancelScope) -> None:
        await anext(signals)
        with trio.move_on_after(_MAPPED_PAGES_SECONDS), contextlib.suppress(FsError):
            await self.system.save_mapped_pages()
        await self._end_requests()
        serving.cancel()

    async def _end_on_unmount(self) -> None:
        """End the requests that outlast an unmount, such as a change whose caller was killed."""
        await self._workers.unmounted.wait()
        await self._end_requests()

    async def _end_requests(self) -> None:
        self._guard.refuse_new_requests()
        with trio.move_on_after(_CHANGES_SECONDS):
            while self._guard.has_changes() and self.system.backend.status().connected:
                await trio.sleep(0.005)
        self._guard.close()
        # Give the cancelled requests a moment to send their replies.
        with trio.move_on_after(1):
            while self._guard.is_busy():
                await trio.sleep(0.005)


def _is_no_late_reply(record: logging.LogRecord) -> bool:
    """Filter out the error that pyfuse3 logs when it replies to a request a second time.

    That happens when the guard has answered an interrupted change early. The kernel rejects the
    second reply with ENOENT.
    """
    return record.args != (os.strerror(errno.ENOENT),)


def _detach(mountpoint: str) -> None:
    """Remove a dead mount. This comes last, as the bare folder beneath shows until we mount."""
    try:
        command = ["fusermount3", "-uz", "--", mountpoint]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise MountError(f"cannot clear the dead mount on {mountpoint}: {error}") from None
    if done.returncode:
        reason = " ".join(done.stderr.split())
        raise MountError(f"cannot clear the dead mount on {mountpoint}: {reason}")


def _mount(operations: Operations, kernel: KernelSettings) -> None:
    options = {"nosuid", "nodev", f"subtype={kernel.subtype}", _escaped(f"fsname={kernel.source}")}
    options |= kernel.flags
    options |= {_escaped(f'{name}="{label}"') for name, label in kernel.labels.items()}
    if kernel.allow_other:
        options.add("allow_other")
    if kernel.enforce_modes:
        options.add("default_permissions")
    # libfuse and fusermount3 say why a mount failed only on standard error, so capture that.
    with tempfile.TemporaryFile() as captured:
        stderr = os.dup(2)
        os.dup2(captured.fileno(), 2)
        try:
            pyfuse3.init(operations, kernel.mountpoint, options)
        except RuntimeError:
            captured.seek(0)
            reason = " ".join(captured.read().decode(errors="replace").split())
            raise MountError(f"cannot mount on {kernel.mountpoint}: {reason}") from None
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


def _escaped(option: str) -> str:
    """Escape in octal, for libfuse, each byte that is not plain ASCII or would end the option."""
    plain = frozenset(range(0x21, 0x7F)) - frozenset(b",\\")
    escaped = (chr(byte) if byte in plain else f"\\{byte:03o}" for byte in os.fsencode(option))
    return "".join(escaped)
