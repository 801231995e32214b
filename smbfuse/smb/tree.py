"""A session's connection to one share."""

from collections.abc import Sequence

from smbfuse.smb import fsctl, messages
from smbfuse.smb.errors import SecurityError
from smbfuse.smb.exchange import Route
from smbfuse.smb.header import CHAINED, FLAG_DFS, Reply, Request, to_wire
from smbfuse.smb.negotiate import validation_input, validation_output
from smbfuse.smb.session import Session
from smbfuse.smb.status import Status

# How servers from before SMB 3 say that they cannot validate. The refusal itself is signed.
_CANNOT_VALIDATE = (Status.NOT_SUPPORTED, Status.INVALID_DEVICE_REQUEST, Status.FILE_CLOSED)


class Tree:
    def __init__(self, session: Session, route: Route, share_type: int, dfs_root: bytes) -> None:
        self.session = session
        self.route = route
        self.share_type = share_type
        # `server\\share` in UTF-16, which starts every path in a DFS share; empty in any other.
        self.dfs_root = dfs_root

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
        await tree._validate_negotiation()
        return tree

    async def _validate_negotiation(self) -> None:
        """Before 3.1.1, only this shows that nobody talked the two sides down."""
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
        self, requests: Sequence[Request], *, repeatable: bool = False, impatient: bool = False
    ) -> list[Reply]:
        return await self.session.call(
            requests, self.route, repeatable=repeatable, impatient=impatient
        )

    async def ask(self, request: Request) -> memoryview:
        """One request, which must succeed."""
        (reply,) = await self.session.call((request,), self.route)
        return reply.check().data

    async def control(
        self, code: int, content: bytes = b"", limit: int = 65536, handle: bytes = CHAINED
    ) -> memoryview:
        """The output of a file system control, by default on no file."""
        request = messages.ioctl(handle, code, content, self.transact_size(limit))
        return messages.parse_ioctl(await self.ask(request))

    def post(self, request: Request) -> None:
        self.session.pick().post(request, self.route)

    def read_size(self, wanted: int) -> int:
        return min(wanted, self.session.terms.max_read, self.session.pick(wanted).affordable)

    def write_size(self, wanted: int) -> int:
        return min(wanted, self.session.terms.max_write, self.session.pick(wanted).affordable)

    def transact_size(self, wanted: int) -> int:
        return min(wanted, self.session.terms.max_transact, self.session.pick().affordable)

    @property
    def last_heard(self) -> float:
        return self.session.last_heard

    async def ping(self) -> None:
        await self.session.ping()

    async def wait_broken(self) -> str:
        return await self.session.wait_broken()

    def abort(self, reason: str) -> None:
        self.session.abort(reason)
