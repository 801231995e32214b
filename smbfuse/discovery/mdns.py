"""Servers that announce `_smb._tcp` over mDNS, as Macs and most NAS boxes do."""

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
    """Add servers as they answer, until cancelled."""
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
    return "%" in address or not address.startswith("fe80:")


def _browse(found: Callable[[Server], None], done: threading.Event) -> None:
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
        # `unicast` leaves port 5353, and the answers meant for it, to the system's responder.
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
