"""Starts what a daemon runs beside the file system, once that is mounted.

These are the sockets for the commands, and the watchers of suspends and of the network.
"""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import trio

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.snapdir import SnapdirBackend
from smbfuse.cli import status_socket
from smbfuse.cli.control_server import ControlServer
from smbfuse.cli.info_server import InfoCommand
from smbfuse.cli.status_server import StatusServer
from smbfuse.desktop.network import watch_network
from smbfuse.desktop.sleep import SleepWatcher
from smbfuse.fuse.mount import MountSession
from smbfuse.fuse.settings import KernelSettings

log = logging.getLogger(__name__)

Report = Callable[[], dict[str, Any]]

# During a suspend a request may wait this long. On a mount that works offline it is only waiting
# for the local disk.
_ASLEEP_SECONDS, _ASLEEP_OFFLINE_SECONDS = 0.05, 1.0


def start(
    kernel: KernelSettings, connectivity: Connectivity, reports: Sequence[Report],
    smb: SmbSettings | None, session: MountSession, nursery: trio.Nursery,
) -> None:  # fmt: skip
    """Each of `reports` returns further keys for `smbfuse status`."""
    system, extras, control = session.system, list(reports), ControlServer(kernel.mountpoint)
    with contextlib.suppress(OSError):
        status_socket.retire_stale_sockets(kernel.mountpoint)
    live = system.backend.inner if isinstance(system.backend, SnapdirBackend) else system.backend
    InfoCommand(system, live, smb, control)
    if smb is not None:
        from smbfuse.cli.login_server import LoginCommands
        from smbfuse.cli.versions_server import VersionCommands

        LoginCommands(smb, live, control)
        VersionCommands(system, live, control)
    if live.capabilities.defers_changes:
        from smbfuse.cli import pending_server, sync_server

        extras.append(sync_server.start(live, kernel, nursery))
        pending = pending_server.PendingCommands(session, live, kernel.mountpoint, control)
        nursery.start_soon(_logging_failure, pending.run)
    if connectivity.works_offline:
        from smbfuse.cli.offline_server import OfflineCommands

        extras.append(OfflineCommands(system, live, kernel.mountpoint, control).report)
        nursery.start_soon(_revalidate_when_back, session, connectivity)
    control.start(nursery)
    StatusServer(system, kernel.mountpoint, extras).start(nursery)

    async def suspend() -> None:
        await connectivity.suspend()
        works_offline = connectivity.works_offline
        await session.suspend(_ASLEEP_OFFLINE_SECONDS if works_offline else _ASLEEP_SECONDS)

    def resume() -> None:
        connectivity.resume()
        session.resume()

    nursery.start_soon(_logging_failure, SleepWatcher(suspend, resume).run)
    nursery.start_soon(_logging_failure, lambda: watch_network(connectivity.network_changed))


async def _logging_failure(service: Callable[[], Awaitable[None]]) -> None:
    """A bug in a service must not end the mount, which may hold data that has not been sent."""
    try:
        await service()
    except Exception:
        log.exception("internal error in a service of the daemon")


async def _revalidate_when_back(session: MountSession, connectivity: Connectivity) -> None:
    while True:
        await connectivity.await_offline()
        await connectivity.await_offline(False)
        session.expire_all()
