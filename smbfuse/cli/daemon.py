"""Runs a mount, either in the foreground or as a daemon.

A script that runs the command expects the mount to be usable when it returns, and wants an exit
code if it is not. So the command forks, and the child connects and mounts while it still has the
terminal, for password prompts and errors. Only then does the child detach, and write one byte to a
pipe. The parent exits with 0 when that byte comes, or with the child's code if the pipe closes
without it.
"""

import contextlib
import functools
import logging
import os
import socket
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

import trio

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.settings import SmbSettings
from smbfuse.cli import services
from smbfuse.cli.errors import FAILED, OK, causes, complain
from smbfuse.cli.logs import LogHandler
from smbfuse.cli.services import Report
from smbfuse.fuse.mount import MountSession, serve
from smbfuse.fuse.settings import KernelSettings
from smbfuse.fuse.tuning import run_on_plain_clock
from smbfuse.vfs.backend import Backend, MountError, Notices
from smbfuse.vfs.settings import VfsSettings

log = logging.getLogger(__name__)

Connect = Callable[[Notices], AbstractAsyncContextManager[Backend]]


def run(
    kernel: KernelSettings, vfs: VfsSettings, connect: Connect, foreground: bool, trace: bool,
    reports: Sequence[Report] = (), connectivity: Connectivity | None = None,
    smb: SmbSettings | None = None,
) -> int:  # fmt: skip
    """Mount, and return the exit code. Unless `foreground`, both parent and child return.

    Each of `reports` returns further keys for `smbfuse status`.
    """
    logs = LogHandler(kernel.subtype, trace)
    start = functools.partial(services.start, kernel, connectivity or Connectivity(), reports, smb)
    if foreground:
        return _serve(kernel, vfs, connect, start, _notify_systemd)
    # The fork must come before trio starts, since a running event loop does not survive one.
    ready, announce = os.pipe()
    if child := os.fork():
        os.close(announce)
        if os.read(ready, 1):
            return OK
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) <= 0:
            complain(kernel.subtype, "the daemon ended before the mount was ready; try -f")
        return code if code > 0 else FAILED
    os.close(ready)

    def detach() -> None:
        os.setsid()
        logs.to_syslog(kernel.mountpoint)
        null = os.open(os.devnull, os.O_RDWR)
        for standard in range(3):
            os.dup2(null, standard)
        os.close(null)
        with contextlib.suppress(OSError):
            os.write(announce, b"!")
        os.close(announce)

    return _serve(kernel, vfs, connect, start, detach)


def _serve(
    kernel: KernelSettings, vfs: VfsSettings, connect: Connect,
    start_services: Callable[[MountSession, trio.Nursery], None], on_ready: Callable[[], None],
) -> int:  # fmt: skip
    async def main() -> None:
        async with trio.open_nursery() as nursery:

            def ready(session: MountSession) -> None:
                # Leave the working folder, which would keep its file system from being unmounted.
                os.chdir("/")
                start_services(session, nursery)
                on_ready()

            await serve(kernel, vfs, connect, ready)
            nursery.cancel_scope.cancel()

    try:
        run_on_plain_clock(main)
    except (Exception, BaseExceptionGroup) as error:
        found = list(causes(error))
        if any(isinstance(each, KeyboardInterrupt) for each in found):
            raise KeyboardInterrupt from None
        if refusal := next((each for each in found if isinstance(each, MountError)), None):
            log.error("%s", refusal)
        else:
            log.error("internal error: %r; -D shows where", found[0])
            log.debug("it came from", exc_info=True)
        return FAILED
    return OK


def _notify_systemd() -> None:
    """Tell systemd that the mount is usable, if it runs us as a service of Type=notify."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        ):
            manager.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
