"""An SMB2 session's connection to one share, which the protocol calls a tree.

The back end sends its requests through `Tree.call`, and can then assume a server that behaves as
the specification says. Where a real one does not, the difference is made up here: a compound is
split if the server cannot take it whole, a query that is refused is asked in another way, and a
misleading status is replaced by the right one.
"""

import socket
from collections.abc import Sequence

from smbfuse.smb import create, fsctl, limits, messages
from smbfuse.smb.errors import ProtocolError, SecurityError, StatusError
from smbfuse.smb.exchange import Route
from smbfuse.smb.header import (
    CHAINED,
    CREDIT_SIZE,
    FLAG_DFS,
    Command,
    Reply,
    SmbRequest,
    from_wire,
    to_wire,
)
from smbfuse.smb.negotiate import validation_input, validation_output
from smbfuse.smb.query_fallbacks import QueryFallbacks
from smbfuse.smb.referral import Referral, parse_referral, referral_input
from smbfuse.smb.resending import Compound
from smbfuse.smb.session import Session
from smbfuse.smb.status import Status

# How servers from before SMB 3 say that they cannot validate a negotiation. The refusal is signed,
# so an attacker cannot forge it.
_CANNOT_VALIDATE = (Status.NOT_SUPPORTED, Status.INVALID_DEVICE_REQUEST, Status.FILE_CLOSED)


def _is_trailing_close(requests: Sequence[SmbRequest]) -> bool:
    """Whether a compound ends by closing a handle that was open before it."""
    last = requests[-1]
    return len(requests) > 1 and last.command == Command.CLOSE and CHAINED not in last.body


def _rights_denied_as_missing(share: messages.ShareInfo) -> int:
    """Return the access rights for which the share answers "not found" instead of "denied".

    A share with access-based enumeration does that when a CREATE asks for a right to modify that
    the user lacks on the whole share (MS-SMB2 3.3.5.9). Passing it on would make an existing file
    seem to be gone.
    """
    hides = share.flags & messages.SHAREFLAG_ACCESS_BASED_DIRECTORY_ENUM
    is_stated = share.maximal_access & create.READ_DATA
    return create.MODIFYING & ~share.maximal_access if hides and is_stated else 0


class Tree:
    """A connected share. Make one with `Tree.connect`."""

    def __init__(self, session: Session, route: Route, share_type: int, dfs_root: bytes) -> None:
        self.session = session
        self.route = route
        self.share_type = share_type
        # On a DFS share every path must begin with the server and the share, and this is that
        # prefix in UTF-16. On any other share it is empty.
        self.dfs_root = dfs_root
        self.fallbacks = QueryFallbacks()
        # Whether the server is known to truncate files and to write past their end correctly. Some
        # simple servers only claim to, so while this is false, callers check the result.
        self.has_reliable_sizes = session.terms.dialect > 0x0202
        self.forbids_offline_copies = False
        self._rights_denied_as_missing = 0
        self._max_query = session.terms.max_transact

    @classmethod
    async def connect(cls, session: Session, share: str, *, dfs: bool = False) -> "Tree":
        host = session.options.host
        (reply,) = await session.call((messages.tree_connect(host, share),), session.route)
        info = messages.parse_tree_connect(reply.check().data)
        encrypt = session.route.encrypt or bool(info.flags & messages.SHAREFLAG_ENCRYPT_DATA)
        if encrypt and not session.sealer:
            raise SecurityError("the share demands encryption, which needs a user and SMB 3")
        dfs = dfs and bool(info.capabilities & messages.SHARE_CAP_DFS)
        route = Route(reply.target >> 32, encrypt, FLAG_DFS if dfs else 0)
        tree = cls(session, route, info.share_type, to_wire(f"{host}\\{share}") if dfs else b"")
        tree._rights_denied_as_missing = _rights_denied_as_missing(info)
        no_caching = messages.SHAREFLAG_NO_CACHING
        tree.forbids_offline_copies = info.flags & no_caching == no_caching
        await tree._validate_negotiation()
        return tree

    async def _validate_negotiation(self) -> None:
        """Have the server confirm the negotiation in a signed reply, to detect a downgrade.

        SMB 3.1.1 does not need this, because its keys depend on the negotiation's messages.
        """
        session = self.session
        offer, terms = session.options.offer, session.terms
        if terms.dialect >= 0x0311 or max(offer.dialects) < 0x0300 or not session.signer:
            return
        expected = validation_output(terms)
        code = fsctl.VALIDATE_NEGOTIATE_INFO
        (reply,) = await self.call(
            (messages.ioctl(CHAINED, code, validation_input(offer), len(expected)),)
        )
        if reply.status in _CANNOT_VALIDATE:
            return
        if reply.status or messages.parse_ioctl(reply.data) != expected:
            raise SecurityError("the negotiation was tampered with")

    async def call(
        self,
        requests: Sequence[SmbRequest],
        *,
        repeatable: bool = False,
        no_wait: bool = False,
        urgent: bool = False,
    ) -> list[Reply]:
        """Send a request or a compound to this share, and return one reply for each request.

        This is `Session.call` with the workarounds for servers' quirks. A compound is sent in
        several messages if it is too large, or if the server failed a part because that had to
        wait.
        """
        if len(requests) > 1 and (count := self.count_fitting(requests)) < len(requests):
            return await self.call_split(requests, count)
        replies = await self.session.call(
            requests, self.route, self, repeatable=repeatable, no_wait=no_wait, urgent=urgent
        )
        if replies[-1].status == Status.INVALID_PARAMETER and _is_trailing_close(requests):
            # ksmbd accepts a CLOSE in a compound only after a CREATE, so send it again by itself.
            replies[-1:] = await self.session.call(requests[-1:], self.route)
        if replies[0].status == Status.OBJECT_NAME_INVALID and await self._crosses_dfs_link(
            requests[0]
        ):
            replies[0] = replies[0]._replace(status=Status.PATH_NOT_COVERED)
        elif (
            self._rights_denied_as_missing
            and (replies[0].command, replies[0].status)
            == (Command.CREATE, Status.OBJECT_NAME_NOT_FOUND)
            and create.requested_access(requests[0]) & self._rights_denied_as_missing
        ):
            replies[0] = replies[0]._replace(status=Status.ACCESS_DENIED)
        return replies

    def count_fitting(self, requests: Sequence[SmbRequest]) -> int:
        """Return how many of `requests`, from the first on, the server takes in one message."""
        return limits.count_fitting(requests, self.session.terms.max_transact)

    def adapt(
        self,
        compound: Compound,
        replies: Sequence[Reply],
        sent: Sequence[SmbRequest],
        received: Sequence[Reply],
    ) -> int | None:
        """Return the index of a refused query that will be asked in another way from now on.

        `replies` answer `compound.rest`, and `received` answer `sent`, which is its expansion.
        """
        refused = limits.find_oversized_query(compound.rest, replies)
        if refused is None:
            return self.fallbacks.learn(compound.rest, sent, received)
        # Limit this compound's queries, and all later ones, to what every server accepts.
        size = self._max_query = min(self._max_query, limits.SAFE_QUERY_SIZE)
        compound.rest = [
            messages.with_limit(each, size) if limits.is_large_query(each) else each
            for each in compound.rest
        ]
        return refused

    async def call_split(self, requests: Sequence[SmbRequest], count: int) -> list[Reply]:
        """Send the first `count` parts of a compound, and the rest once those are answered."""
        first, rest = await self.call(requests[:count]), requests[count:]
        if requests[0].command != Command.CREATE:
            return first + await self.call(rest)
        if first[0].status:
            return first + [first[0]._replace(command=each.command) for each in rest]
        handle = create.created_handle(first[0].data)
        must_close = True
        try:
            replies = await self.call([messages.with_handle(handle, each) for each in rest])
            must_close = rest[-1].command == Command.CLOSE and bool(replies[-1].status)
        finally:
            if must_close:
                self.post(messages.close(handle))
        return first + replies

    async def _crosses_dfs_link(self, request: SmbRequest) -> bool:
        """Whether a CREATE that failed with OBJECT_NAME_INVALID really ran into a DFS link.

        Windows gives that status instead of PATH_NOT_COVERED if the link's name is not ASCII. Only
        asking for a referral can tell the two cases apart.
        """
        if not self.dfs_root or request.command != Command.CREATE:
            return False
        path = from_wire(create.requested_name(request))
        if path.isascii():
            return False
        try:
            return (await self.referral(path.split("\\"))).is_for_link
        except (StatusError, ProtocolError):
            return False

    async def referral(self, names: Sequence[str]) -> Referral:
        """Ask for the DFS referral of a path, given as a server, a share and any folders."""
        path = "\\" + "\\".join(names)
        is_ipc = self.share_type == messages.SHARE_TYPE_PIPE
        ipc = self if is_ipc else await Tree.connect(self.session, "IPC$")
        try:
            output = await ipc.control(fsctl.DFS_GET_REFERRALS, referral_input(path))
        finally:
            if not is_ipc:
                ipc.post(messages.TREE_DISCONNECT)
        return parse_referral(output, path)

    async def ask(self, request: SmbRequest) -> memoryview:
        """Send one request and return its reply's data, or raise `StatusError`.

        This goes straight to the session, without the workarounds of `call`.
        """
        (reply,) = await self.session.call((request,), self.route)
        return reply.check().data

    async def control(
        self, code: int, content: bytes = b"", limit: int = 65536, handle: bytes = CHAINED
    ) -> memoryview:
        """Run a file system control (FSCTL) and return its output. By default it is on no file."""
        request = messages.ioctl(handle, code, content, self.transact_size(limit))
        return messages.parse_ioctl(await self.ask(request))

    def post(self, request: SmbRequest) -> None:
        """Send a request ahead of the queue, and ignore its outcome."""
        self.session.pick().post(request, self.route)

    def post_close(self, handle: bytes) -> None:
        """Close one file of many, without waiting (close_batch.py)."""
        self.session.pick().post_close(messages.close(handle), self.route)

    def read_size(self, wanted: int) -> int:
        """Return how much of `wanted` one READ may ask for, within the limits and the credits."""
        return min(wanted, self.session.terms.max_read, self.session.pick(wanted).max_payload)

    def write_size(self, wanted: int) -> int:
        terms = self.session.terms
        # A server drops the connection for a message much larger than MaxTransactSize, whatever its
        # MaxWriteSize says (MS-SMB2 3.3.5.2).
        most = min(terms.max_write, max(terms.max_transact, CREDIT_SIZE))
        return min(wanted, most, self.session.pick(wanted).max_payload)

    def transact_size(self, wanted: int) -> int:
        return min(wanted, self._max_query, self.session.pick().max_payload)

    @property
    def last_heard(self) -> float:
        return self.session.last_heard

    @property
    def sockets(self) -> list[socket.socket]:
        return self.session.sockets

    async def ping(self) -> None:
        await self.session.ping()

    async def wait_broken(self) -> str:
        return await self.session.wait_broken()

    def abort(self, reason: str) -> None:
        self.session.abort_unannounced(reason)
