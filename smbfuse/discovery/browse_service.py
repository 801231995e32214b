"""A client of the browse service (MS-BRWS 3.1). It never announces itself or seeks office."""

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
from smbfuse.smb.smb1.session import Credentials, Session

log = logging.getLogger(__name__)

_MAX_MASTERS = 64
_BACKUPS_WANTED = 3
_ANSWER_SECONDS = 0.5
# Windows 7 gives its list reliably only on 139.
_PORTS = (dial.NETBIOS_PORT, dial.SMB_PORT)


def _try_bind(port: int) -> trio.socket.SocketType | None:
    """The port, unless it takes privileges that we lack or another program has it."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.bind(("", port))
    except OSError:
        sock.close()
        return None
    # Set after binding: we take nothing from a running nmbd, yet one can still start.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    return trio.socket.from_stdlib_socket(sock)


class BrowseClient:
    def __init__(self, table: ServerTable, wins: str | None = None) -> None:
        self._table = table
        self._wins = wins
        self._name = Name(netbios.own_name(), netbios.WORKSTATION)
        self._datagrams: trio.socket.SocketType | None = None
        self._backup_lists: dict[int, trio.MemorySendChannel[Sequence[str]]] = {}

    async def listen(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Take in announcements until cancelled, if port 138 can be had."""
        self._datagrams = _try_bind(frames.DATAGRAM_PORT)
        task_status.started()
        if self._datagrams:
            with self._datagrams:
                await udp.listen(self._datagrams, self.on_datagram)

    async def on_datagram(self, data: bytes, sender: udp.Target) -> None:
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
        """With the lowest criteria there are, so that any browser beats us."""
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
            """For a master that no broadcast reaches."""
            await trio.sleep(_ANSWER_SECONDS)
            found(await _addresses_of(master, wins))

        names = _try_bind(netbios.NAME_PORT) if self._datagrams else None
        can_answer = names is not None
        with names or contextlib.nullcontext():
            async with trio.open_nursery() as nursery:
                if names:
                    nursery.start_soon(udp.listen, names, functools.partial(self._answer, names))
                if wins:
                    # Samba's WINS answers this with every domain master.
                    nursery.start_soon(netbios.query, Name("*", netbios.DOMAIN_MASTER), wins, found)
                await netbios.query(netbios.ALL_MASTERS, (), found)

    async def _answer(self, sock: trio.socket.SocketType, data: bytes, asker: udp.Target) -> None:
        """A master may look our name up before it sends the backup list."""
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as route:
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
        """Learn a master's workgroup. Returns the workgroups that it knows, with their masters."""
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
        # One backup gets a short try, so that a dead one leaves time for the master.
        if others := [name for name in backups if name != master]:
            backup = secrets.choice(others)
            with trio.move_on_after(2 * _ANSWER_SECONDS):
                if known := await self._fetch(backup, await _addresses_of(backup, wins), workgroup):
                    return known
        known = await self._fetch(master, [address], workgroup)
        if not known and self._datagrams:
            # A master without SMB1 cannot hand its list out, but its servers can speak up.
            request = frames.AnnouncementRequest(self._name.text)
            await self._broadcast(Name(workgroup, netbios.WORKSTATION), request)
        return known

    async def _fetch(
        self, name: str, addresses: list[str], workgroup: str
    ) -> list[tuple[str, str]]:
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
) -> tuple[list[rap.Server], list[rap.Server]]:
    """A browser's servers and workgroups, over an anonymous SMB1 session."""
    if not addresses:
        raise dial.UnknownHost(f"no address for {host!r}")
    session = Session(Connection(await dial.connect(host, addresses, _PORTS)), host)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(session.run)
        try:
            await session.negotiate()
            await session.log_in(Credentials())
            transact = functools.partial(call_rap, await session.connect_tree("IPC$"))
            servers = await rap.list_servers(transact, rap.ALL_SERVERS, workgroup)
            return servers, await rap.list_servers(transact, rap.WORKGROUPS, workgroup)
        except (SmbError, RpcError) as error:
            failure = error
        finally:
            await session.log_off()
    raise failure
