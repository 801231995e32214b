"""Lists servers through the NetBIOS browse service, the old "Network Neighborhood" (MS-BRWS 3.1).

The machines of each workgroup elect a *master browser*. Servers announce themselves to it by
broadcast, and it keeps the list, of which *backup browsers* hold copies. We are only a client, and
never announce ourselves or stand for election. A survey goes like this:

1. Find the masters, by a broadcast name query and through a WINS server if one is given.
2. Ask each for its NetBIOS names, which tell its workgroup.
3. Fetch the lists of servers and workgroups from a backup or the master, over anonymous SMB1.
4. Do the same for the masters of any further workgroups in those lists.

Announcements and the names of backups are sent to UDP port 138, and a master may first look our
name up on port 137. Both ports are privileged, and a local nmbd may hold them. Without them we hear
no announcements, and ask the master directly.
"""

import contextlib
import functools
import logging
import secrets
import socket
from collections.abc import Sequence

import trio

from smbfuse.discovery import browser_frames as frames
from smbfuse.discovery import dial, netbios, udp
from smbfuse.discovery.netbios import Name
from smbfuse.discovery.server_table import Server, ServerTable
from smbfuse.smb.errors import SmbError
from smbfuse.smb.rpc import rap
from smbfuse.smb.rpc.types import RpcError
from smbfuse.smb.smb1.connection import Connection
from smbfuse.smb.smb1.pipes import call_rap
from smbfuse.smb.smb1.session import LoginOptions, Session

log = logging.getLogger(__name__)

_MAX_MASTERS = 64
_BACKUPS_WANTED = 3
_ANSWER_SECONDS = 0.5
# Port 139 is tried first, because Windows 7 gives out its list reliably only there.
_PORTS = (dial.NETBIOS_PORT, dial.SMB_PORT)


def _try_bind(port: int) -> trio.socket.SocketType | None:
    """Bind a UDP port, or return None if we lack the privilege or another program has it."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.bind(("", port))
    except OSError:
        sock.close()
        return None
    # SO_REUSEADDR is set only after binding. That way we cannot take the port from a running nmbd,
    # but an nmbd that starts later can still bind it.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    return trio.socket.from_stdlib_socket(sock)


class BrowseClient:
    """Adds what the browse service knows to `table`. `wins` names a WINS server to ask too."""

    def __init__(self, table: ServerTable, wins: str | None = None) -> None:
        self._table = table
        self._wins = wins
        self._name = Name(netbios.own_name(), netbios.WORKSTATION)
        self._datagrams: trio.socket.SocketType | None = None
        # Where to deliver the reply to each outstanding GetBackupListRequest, by its token.
        self._backup_lists: dict[int, trio.MemorySendChannel[Sequence[str]]] = {}

    async def listen(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Receive datagrams on port 138 until cancelled. Return at once if it cannot be bound."""
        self._datagrams = _try_bind(frames.DATAGRAM_PORT)
        task_status.started()
        if self._datagrams:
            with self._datagrams:
                await udp.listen(self._datagrams, self.on_datagram)

    async def on_datagram(self, data: bytes, sender: udp.Target) -> None:
        """Record an announcement, or hand a backup list to the task that asked for it."""
        datagram = frames.decode_datagram(data)
        workgroup = datagram.destination.text
        match frames.decode_frame(datagram.frame):
            case frames.Announcement(frames.Opcode.DOMAIN_ANNOUNCEMENT, name=name, comment=master):
                self._table.add_workgroup(name, master)
            case frames.Announcement(name=name, server_type=0):
                self._table.remove_server("browse", name)
            case frames.Announcement(opcode, name=name, comment=comment):
                server = Server(name, workgroup, comment, (sender.address,))
                self._table.add_server("browse", server)
                if opcode == frames.Opcode.LOCAL_MASTER_ANNOUNCEMENT:
                    self._table.add_workgroup(workgroup, name)
            case frames.GetBackupListResponse(token, names) if token in self._backup_lists:
                self._backup_lists.pop(token).send_nowait(names)

    async def call_election(self, workgroup: str) -> None:
        """Make a workgroup elect a master. We bid the lowest criteria, so any browser beats us."""
        request = frames.RequestElection(version=0, criteria=0, uptime=0, name="")
        await self._broadcast(Name(workgroup, netbios.ELECTION), request)

    async def survey(self) -> None:
        """Find the master browsers and fetch their lists, until cancelled."""
        wins: list[str] = []
        with contextlib.suppress(dial.DialError):
            wins = await dial.resolve(self._wins) if self._wins else []
        masters: set[str] = set()
        workgroups: set[str] = set()

        def found(addresses: list[str]) -> None:
            for address in addresses:
                if address not in masters and len(masters) < _MAX_MASTERS:
                    masters.add(address)
                    nursery.start_soon(query_master, address)

        async def query_master(address: str) -> None:
            for name, master in await self._query_master(address, wins, can_answer, workgroups):
                if name not in workgroups and master and len(workgroups) < _MAX_MASTERS:
                    workgroups.add(name)
                    nursery.start_soon(find_remote, master)

        async def find_remote(master: str) -> None:
            """Look up a master that is known only from another's list, as on another subnet.

            The pause lets the masters that our broadcast does reach answer first.
            """
            await trio.sleep(_ANSWER_SECONDS)
            found(await _addresses_of(master, wins))

        names = _try_bind(netbios.NAME_PORT) if self._datagrams else None
        can_answer = names is not None
        with names or contextlib.nullcontext():
            async with trio.open_nursery() as nursery:
                if names:
                    nursery.start_soon(udp.listen, names, functools.partial(self._answer, names))
                if wins:
                    # Samba's WINS server answers a query for this name with all domain master
                    # browsers.
                    nursery.start_soon(netbios.query, Name("*", netbios.DOMAIN_MASTER), wins, found)
                await netbios.query(netbios.ALL_MASTERS, (), found)

    async def _answer(self, sock: trio.socket.SocketType, data: bytes, asker: udp.Target) -> None:
        """Answer a query for our own name, which a master may send before its list of backups."""
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as route:
            # Connecting a UDP socket sends nothing, but shows which of our addresses faces the
            # peer.
            route.connect((asker.address, asker.port))
            if reply := netbios.answer_query(data, self._name, route.getsockname()[0]):
                await udp.send(sock, reply, asker)

    async def _broadcast(self, destination: Name, request: frames.Request) -> None:
        datagram = frames.Datagram(self._name, destination, request.encode())
        networks = {i.broadcast: i.address for i in udp.interfaces() if i.broadcast}
        with udp.open_socket() as unprivileged:
            for broadcast, address in networks.items():
                data = frames.encode_datagram(datagram, address)
                target = udp.Target(broadcast, frames.DATAGRAM_PORT)
                await udp.send(self._datagrams or unprivileged, data, target)

    async def _backups(self, workgroup: str) -> Sequence[str]:
        """Ask a workgroup's master for the names of its backup browsers."""
        token = secrets.randbits(32)
        self._backup_lists[token], reply = trio.open_memory_channel[Sequence[str]](1)
        try:
            request = frames.GetBackupListRequest(_BACKUPS_WANTED, token)
            await self._broadcast(Name(workgroup, netbios.LOCAL_MASTER), request)
            with trio.move_on_after(_ANSWER_SECONDS):
                return (await reply.receive())[:_BACKUPS_WANTED]
            return ()
        finally:
            self._backup_lists.pop(token, None)

    async def _query_master(
        self, address: str, wins: list[str], ask_for_backups: bool, visited: set[str]
    ) -> list[tuple[str, str]]:
        """Record the workgroup of the master at `address`, and its servers.

        Return the name and the master of each workgroup that is listed there.
        """
        names = {name.suffix: name.text for name in await netbios.node_status(address)}
        workgroup = names.get(netbios.LOCAL_MASTER) or names.get(netbios.DOMAIN_MASTER) or ""
        master = names.get(netbios.FILE_SERVER) or names.get(netbios.WORKSTATION) or address
        if not workgroup:
            return []
        visited.add(workgroup)
        self._table.add_workgroup(workgroup, master)
        if netbios.FILE_SERVER in names:
            self._table.add_server("browse", Server(master, workgroup, "", (address,)))
        backups = await self._backups(workgroup) if ask_for_backups else ()
        # Try just one backup, and only briefly, so that a dead one leaves time to ask the master.
        if others := [name for name in backups if name != master]:
            backup = secrets.choice(others)
            with trio.move_on_after(2 * _ANSWER_SECONDS):
                if known := await self._fetch(backup, await _addresses_of(backup, wins), workgroup):
                    return known
        known = await self._fetch(master, [address], workgroup)
        if not known and self._datagrams:
            # A master that has SMB1 turned off cannot give us its list. Ask the workgroup's servers
            # to announce themselves instead.
            request = frames.AnnouncementRequest(self._name.text)
            await self._broadcast(Name(workgroup, netbios.WORKSTATION), request)
        return known

    async def _fetch(
        self, name: str, addresses: list[str], workgroup: str
    ) -> list[tuple[str, str]]:
        """Record a browser's lists. Return its workgroups and their masters, or [] on failure."""
        try:
            servers, known = await _fetch_lists(name, addresses, workgroup)
        except (dial.DialError, SmbError, RpcError) as error:
            log.debug("no browse list from %r: %s", name, error)
            return []
        for server in servers:
            self._table.add_server("browse", Server(server.name, workgroup, server.comment))
        for other in known:
            self._table.add_workgroup(other.name, other.comment)
        return [(other.name, other.comment) for other in known]


async def _addresses_of(server: str, wins: list[str]) -> list[str]:
    addresses: list[str] = []

    def found(more: list[str]) -> None:
        addresses.extend(more)
        scope.cancel()

    with trio.move_on_after(_ANSWER_SECONDS) as scope:
        await netbios.query(Name(server, netbios.FILE_SERVER), wins, found)
    return addresses


async def _fetch_lists(
    host: str, addresses: list[str], workgroup: str
) -> tuple[list[rap.BrowseEntry], list[rap.BrowseEntry]]:
    """Fetch a browser's lists of servers and of workgroups, over an anonymous SMB1 session."""
    if not addresses:
        raise dial.UnknownHost(f"no address for {host!r}")
    session = Session(Connection(await dial.connect(host, addresses, _PORTS)), host)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(session.run)
        try:
            await session.negotiate()
            await session.log_in(LoginOptions())
            transact = functools.partial(call_rap, await session.connect_tree("IPC$"))
            servers = await rap.list_servers(transact, rap.ALL_SERVERS, workgroup)
            return servers, await rap.list_servers(transact, rap.WORKGROUPS, workgroup)
        except (SmbError, RpcError) as error:
            failure = error
        finally:
            await session.log_off()
    # Raised outside the nursery, which would wrap it in an exception group.
    raise failure
