"""Lists the servers that announce `_smb._tcp` over mDNS, as Macs and most NAS boxes do.

The zeroconf library does the work. It blocks and has threads of its own, so it runs outside trio,
and each result is handed back to trio's thread before it touches the table.
"""

import contextlib
import logging
import threading
from collections.abc import Callable

import trio

from smbfuse.discovery import udp
from smbfuse.discovery.dial import SMB_PORT
from smbfuse.discovery.server_table import Server, ServerTable

log = logging.getLogger(__name__)

_SERVICE = "_smb._tcp.local."
_DETAILS_MS = 700


async def survey(table: ServerTable) -> None:
    """Add servers to `table` as they answer, until cancelled."""
    if not any(interface.multicast for interface in udp.interfaces()):
        return
    token, done = trio.lowlevel.current_trio_token(), threading.Event()

    def found(server: Server) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(table.add_server, "mdns", server)

    try:
        await trio.to_thread.run_sync(_browse, found, done, abandon_on_cancel=True)
    finally:
        done.set()


def _can_be_dialed(address: str) -> bool:
    """A link-local IPv6 address is usable only if it names its interface, after a `%`."""
    return "%" in address or not address.startswith("fe80:")


def _browse(found: Callable[[Server], None], done: threading.Event) -> None:
    """Call `found` for each server until `done` is set. This runs in a worker thread."""
    import zeroconf

    def changed(name: str, state_change: zeroconf.ServiceStateChange, **_: object) -> None:
        if state_change is zeroconf.ServiceStateChange.Removed or done.is_set():
            return
        with contextlib.suppress(zeroconf.Error):
            info = client.get_service_info(_SERVICE, name, _DETAILS_MS)
            if info and info.server:
                host = info.server.removesuffix(".").removesuffix(".local")
                title = name.removesuffix(f".{_SERVICE}")
                comment = "" if title.lower() == host.lower() else title
                port = None if info.port == SMB_PORT else info.port
                addresses = tuple(filter(_can_be_dialed, info.parsed_scoped_addresses()))
                found(Server(host, "", comment, addresses, port))

    usable = [interface for interface in udp.interfaces() if interface.multicast]
    four = [interface.address for interface in usable if ":" not in interface.address]
    try:
        # With `unicast`, zeroconf does not bind port 5353. If it did, it could take datagrams that
        # are meant for the system's own responder, such as Avahi.
        client = zeroconf.Zeroconf(
            four or [interface.number for interface in usable],
            unicast=True,
            ip_version=zeroconf.IPVersion.V4Only if four else zeroconf.IPVersion.V6Only,
        )
        with client:
            browser = zeroconf.ServiceBrowser(client, _SERVICE, [changed])
            done.wait()
            browser.cancel()
    except (OSError, RuntimeError, zeroconf.Error) as error:
        log.debug("no mDNS: %s", error)
