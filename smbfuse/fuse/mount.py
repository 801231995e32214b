"""The life of a mount: connect, mount, serve, flush, log off."""

import logging
import os
import signal
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager

import pyfuse3
import trio

from smbfuse.fuse import tap as tap_module
from smbfuse.fuse.extras import Extras
from smbfuse.fuse.guard import INTERRUPT, Guard
from smbfuse.fuse.handshake import INIT, answer_init
from smbfuse.fuse.kernel_cache import Invalidator
from smbfuse.fuse.operations import Operations
from smbfuse.fuse.settings import KernelSettings
from smbfuse.fuse.tap import Tap
from smbfuse.fuse.tuning import tune_process
from smbfuse.fuse.workers import MAX_WORKERS, Workers
from smbfuse.vfs.backend import Backend, FsError, MountError, Notices
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.settings import VfsSettings

log = logging.getLogger(__name__)

_MAPPED_PAGES_SECONDS = 5.0


class _Relay:
    """A back end needs its notices before there is a file system to hear them."""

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
    on_ready: Callable[[FileSystem], None],
) -> None:
    """Returns after an unmount or a signal. Raises `MountError` with nothing left mounted."""
    notices = _Relay()
    async with connect(notices) as backend:
        try:
            root = await backend.stat(())
        except FsError as error:
            raise MountError(f"cannot read the root of {kernel.source}: {error}") from None
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:
                invalidator = Invalidator()
                system = notices.system = FileSystem(backend, root, vfs, invalidator, nursery)
                await _Session(system, invalidator, nursery).run(kernel, signals, on_ready)
                await system.close()
                nursery.cancel_scope.cancel()


class _Session:
    def __init__(self, system: FileSystem, invalidator: Invalidator, nursery: trio.Nursery) -> None:
        self._system = system
        self._invalidator = invalidator
        self._tap = tap_module.LOADED if isinstance(tap_module.LOADED, Tap) else None
        self._guard = Guard(self._tap, nursery, system.note_error)
        self._workers = Workers(self._guard.is_busy) if self._tap else None
        scope = self._workers.scope if self._workers else trio.CancelScope
        self._operations = Operations(system, self._guard, self._tap, scope)
        if self._tap is None:
            log.warning(
                "locks are local to this machine, and requests cannot be interrupted: "
                "the C helper did not load (%s)",
                tap_module.LOADED,
            )
            return
        extras = Extras(system, self._operations.files, self._guard, self._tap, nursery)
        self._tap.intercept(
            {INIT: self._init, INTERRUPT: self._guard.interrupt, **extras.handlers()}
        )

    def _init(self) -> bool:
        if self._tap is not None:
            locks = self._system.locking.reaches_server
            self._invalidator.maps_direct_files = answer_init(self._tap, locks)
        return False

    async def run(
        self,
        kernel: KernelSettings,
        signals: AsyncIterator[int],
        on_ready: Callable[[FileSystem], None],
    ) -> None:
        _mount(self._operations, kernel)
        self._invalidator.is_mounted = True
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._announce, on_ready)
                nursery.start_soon(self._end_on_signal, signals, nursery.cancel_scope)
                await (self._workers.run() if self._workers else pyfuse3.main(1, MAX_WORKERS))
                nursery.cancel_scope.cancel()
        finally:
            self._guard.close()
            with trio.move_on_after(_MAPPED_PAGES_SECONDS) as scope:
                scope.shield = True
                await self._invalidator.stop()
            pyfuse3.close(unmount=True)

    async def _announce(self, on_ready: Callable[[FileSystem], None]) -> None:
        await self._operations.initialized.wait()
        tune_process()
        on_ready(self._system)

    async def _end_on_signal(self, signals: AsyncIterator[int], serving: trio.CancelScope) -> None:
        await anext(signals)
        # Dropping the pages of a mapped file makes the kernel write them first.
        with trio.move_on_after(_MAPPED_PAGES_SECONDS):
            for node in self._system.open_for_writing():
                await self._invalidator.drop_data(node.number)
        self._guard.close()
        await self._invalidator.stop()
        # Lets the requests that were cancelled be answered.
        with trio.move_on_after(1):
            while self._guard.is_busy():
                await trio.sleep(0.005)
        serving.cancel()


def _mount(operations: Operations, kernel: KernelSettings) -> None:
    options = {"nosuid", "nodev", f"subtype={kernel.subtype}", _source_option(kernel.source)}
    options |= kernel.flags
    operations.only_uid = kernel.only_uid
    if kernel.allow_other:
        options.add("allow_other")
    if kernel.enforce_modes:
        options.add("default_permissions")
    # libfuse and fusermount3 give their reasons only on standard error.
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


def _source_option(source: str) -> str:
    """Options must be ASCII, and a comma would begin another; libfuse takes octal escapes."""
    plain = frozenset(range(0x21, 0x7F)) - frozenset(b",\\")
    escaped = (chr(byte) if byte in plain else f"\\{byte:03o}" for byte in os.fsencode(source))
    return "fsname=" + "".join(escaped)
