"""Multichannel: adds connections to a session, drops silent ones, and adds them again.

SMB 3 lets one session use several connections, for more bandwidth or to outlast the loss of one
network link. The server tells us its addresses, and we spread the channels over them. Nothing here
is needed for the session to work, so failures are only logged.
"""

import ipaddress
import logging
from collections import Counter

import trio

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.tasks import plain_nursery
from smbfuse.discovery.dial import DialError, connect
from smbfuse.smb import fsctl, messages
from smbfuse.smb.connection import Connection
from smbfuse.smb.errors import SmbError, StatusError
from smbfuse.smb.negotiate import CAP_MULTI_CHANNEL
from smbfuse.smb.session import Session
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree

log = logging.getLogger(__name__)

_MAX_ADDRESSES = 16
_BIND_SECONDS = 8.0
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 15.0
_TICK = 0.25


async def keep_channels(
    tree: Tree, settings: SmbSettings, addresses: list[str], owner: trio.Nursery
) -> None:
    """Keep up to `max_channels` connections open for as long as the session lasts.

    The server's addresses are stored in `addresses`, for a reconnect to try. The connections' tasks
    run in `owner`.
    """
    session = tree.session
    terms = session.terms
    if terms.dialect < 0x0300 or not terms.capabilities & CAP_MULTI_CHANNEL or session.is_guest:
        log.warning("%s offers this session no multichannel; using one connection", settings.host)
        return
    async with plain_nursery() as nursery:
        nursery.start_soon(_drop_silent, session, settings.link.timeout)
        pause = _FIRST_PAUSE
        while session.channels:
            if len(session.channels) >= settings.max_channels:
                pause = _FIRST_PAUSE
                await trio.sleep(_FIRST_PAUSE)
                continue
            try:
                await _add_channels(tree, settings, addresses, owner)
            except StatusError as error:
                if error.status == Status.LOGON_FAILURE:
                    log.warning("%s refused the login on a further channel", settings.host)
                    return
                log.info("no further channel to %s: %s", settings.host, error)
            except SmbError as error:
                log.info("no further channel to %s: %s", settings.host, error)
            await trio.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_PAUSE)


async def _add_channels(
    tree: Tree, settings: SmbSettings, addresses: list[str], owner: trio.Nursery
) -> None:
    session = tree.session
    first, port = session.pick().transport.peer
    interfaces = fsctl.parse_interfaces(await tree.control(fsctl.QUERY_NETWORK_INTERFACE_INFO))
    # A remote server's loopback address is this machine.
    is_local = ipaddress.ip_address(first).is_loopback
    usable = [each for each in interfaces if is_local == _is_loopback(each.address)]
    usable = sorted(usable, key=lambda each: -each.speed)[:_MAX_ADDRESSES]
    addresses[:] = [each.address for each in usable]
    while usable and 0 < len(session.channels) < settings.max_channels:
        used = Counter(channel.transport.peer[0] for channel in session.channels)
        best = min(usable, key=lambda each: used[each.address])
        # A second connection over one link would take the place of a link that is down.
        doubles = used[best.address] and not (best.scales and set(addresses) <= set(used))
        if doubles or not await _bind(session, settings.host, best.address, port, owner):
            usable.remove(best)


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


async def _bind(session: Session, host: str, address: str, port: int, owner: trio.Nursery) -> bool:
    connection = None
    try:
        with trio.move_on_after(_BIND_SECONDS):
            connection = Connection(await connect(host, [address], [port]))
            owner.start_soon(connection.run)
            await session.bind(connection)
            log.info("added a channel to %s at %s", host, address)
            connection = None
            return True
    except (DialError, SmbError) as error:
        # Trying a rejected password on every address, for ever, would lock the account.
        if isinstance(error, StatusError) and error.status == Status.LOGON_FAILURE:
            raise
        log.info("no channel to %s at %s: %s", host, address, error)
    finally:
        if connection:
            connection.abort("it could not be bound")
    return False


async def _drop_silent(session: Session, timeout: float) -> None:
    """Drop a channel that is silent while others answer, as a dead link reports no error.

    The last channel is left to the keep-alive of the whole session.
    """
    patience = max(1.0, timeout / 10)
    asked: dict[Connection, float] = {}
    while True:
        await trio.sleep(_TICK)
        now, channels = trio.current_time(), session.channels
        asked = {each: at for each, at in asked.items() if each.transport.last_heard < at}
        asked = {each: at for each, at in asked.items() if each in channels}
        if len(channels) < 2:
            continue
        for channel in channels:
            quiet = now - channel.transport.last_heard
            if channel not in asked:
                if quiet > (patience / 3 if channel.busy or asked else timeout / 3):
                    asked[channel] = now
                    channel.post(messages.ECHO, session.route)
            elif now - asked[channel] > patience and session.last_heard > asked[channel]:
                log.warning("lost the channel to %s", channel.transport.peer[0])
                channel.abort("the channel stopped answering")
