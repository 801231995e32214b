"""Stacks the back ends that a mount's options ask for, from the protocol up.

The imports are inside the functions, so that a mount loads only the layers that it uses.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.password_source import PasswordSource
from smbfuse.backends.settings import SmbSettings
from smbfuse.cli import settings
from smbfuse.cli.daemon import Connect
from smbfuse.cli.errors import UsageError
from smbfuse.cli.options import Options
from smbfuse.cli.services import Report
from smbfuse.cli.sources import Source
from smbfuse.smb.times import unix_time
from smbfuse.vfs.backend import Capabilities

Warn = Callable[[str], None]


class Server(NamedTuple):
    """The protocol's back end, before it has been connected."""

    # The source as the user wrote it, and the name of its host.
    source: str
    name: str
    identity: tuple[object, ...]
    connect: Connect
    connectivity: Connectivity
    expected_capabilities: Callable[[], Capabilities]
    passwords: PasswordSource | None
    smb: SmbSettings | None = None


def smb_server(source: Source, options: Options, warn: Warn) -> Server:
    from smbfuse.backends import browse
    from smbfuse.cli.smb_settings import smb_settings

    smb = smb_settings(source, options, warn)
    if options.get("writeback") and not smb.share:
        option = "offline" if options.get("offline") else "writeback"
        raise UsageError(f"{option} needs a source that names a share")
    return Server(
        source.shown, smb.host, smb.identity, functools.partial(browse.open_backend, smb),
        smb.link.connectivity, functools.partial(browse.expected_capabilities, smb),
        None if smb.kerberos else smb.login.history.source, smb,
    )  # fmt: skip


def ninep_server(source: str, options: Options, warn: Warn) -> Server:
    from smbfuse.backends import ninep
    from smbfuse.cli.ninep_settings import ninep_settings

    plan9 = ninep_settings(source, options, warn)
    return Server(
        source, str(plan9.address), plan9.identity, functools.partial(ninep.open_backend, plan9),
        plan9.link.connectivity, functools.partial(ninep.expected_capabilities, plan9),
        plan9.passwords,
    )  # fmt: skip


def around(
    server: Server, options: Options, mountpoint: str, warn: Warn
) -> tuple[Connect, list[Report]]:
    """Return the whole stack, and what its layers add to `smbfuse status`."""
    connect, reports = _live_tree(server, options, mountpoint, warn)
    if options.get("snapdir"):
        from smbfuse.backends import snapdir

        connect = functools.partial(snapdir.open_backend, connect)
    taken = options.get("snapshot")
    snapshot = taken and time.strftime(
        "@GMT-%Y.%m.%d-%H.%M.%S", time.gmtime(unix_time(taken) // 10**9)
    )
    return connect, [*reports, lambda: {"snapshot": snapshot}]


def _live_tree(
    server: Server, options: Options, mountpoint: str, warn: Warn
) -> tuple[Connect, list[Report]]:
    source, name, identity, connect, connectivity, *_ = server
    reports: list[Report] = []
    cached = settings.disk_cache_settings(options, source, identity, mountpoint, warn)
    journaled = settings.writeback_settings(options, source, identity, mountpoint, connectivity)
    if options.get("bg"):
        from smbfuse.backends import background_connect

        expected = dataclasses.replace(server.expected_capabilities())
        connect = functools.partial(
            background_connect.open_backend, name, expected, connectivity, connect,
            passwords=server.passwords,
        )  # fmt: skip
    if cached:
        from smbfuse.backends.diskcache.opening import DiskCache

        disk_cache = DiskCache(cached)
        connect = functools.partial(disk_cache.open_backend, connect)
        reports.append(disk_cache.report)
    if journaled is None:
        from smbfuse.cli.journals import warn_of_unflushed_changes

        warn_of_unflushed_changes(identity, warn)
        return connect, reports
    from smbfuse.backends.writeback.opening import Assemble, assemble_plain, open_backend

    assemble: Assemble = assemble_plain
    if cached and options.get("offline"):
        from smbfuse.backends.offline.opening import OfflineMode

        assemble = OfflineMode(cached, expected, connectivity).assemble
    return functools.partial(open_backend, journaled, connect, assemble=assemble), reports
