"""The connection to one 9P server: logging in, reconnecting, and turning errors into errnos.

`NinepServer` outlives its connections, and every request goes through its `call`. `Attached` is one
connection, with the small lookups that the rest of the back end is built from.
"""

import contextlib
import dataclasses
import errno
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Iterator
from typing import TypeVar

import trio

import ninep
from ninep.auth.login import Login
from ninep.dialects import LINUX, ListingTooLong
from ninep.errors import CannotRun
from ninep.fids import Fid
from ninep.records import QTDIR, Qid
from ninep.session import Session, open_session
from ninep.transports.connector import Connector
from smbfuse.backends.ninep.pinned_fids import PinnedFids
from smbfuse.backends.ninep.users import ACTING, MOUNT, Users
from smbfuse.backends.recovery.link import Link, LoginRejected, Unreachable
from smbfuse.backends.settings import NinepSettings
from smbfuse.vfs.backend import GONE, Attr, FsError, LinkStatus, MountError, Notices, Owner, Path
from smbfuse.vfs.caller import caller_uid

T = TypeVar("T")


@contextlib.contextmanager
def suppress_errnos(codes: Container[int]) -> Iterator[None]:
    """Swallow a refusal by the server if its errno is one of `codes`."""
    try:
        yield
    except ninep.ServerError as error:
        if error.errno not in codes:
            raise


class Attached(Session):
    """One logged-in session, with the methods that `Link` needs to watch it."""

    round_trip: float | None = None

    def __init__(self, opened: Session, pinned: PinnedFids) -> None:
        super().__init__(opened.dialect, opened.root, opened.transport)
        self._pinned = pinned

    @property
    def root(self) -> Fid:
        """The fid from which walks start. With `access=user`, that depends on who is asking."""
        acting = ACTING.get()
        return acting[1] if acting is not None and acting[0] is self else self._root

    @root.setter
    def root(self, fid: Fid) -> None:
        self._root = fid

    async def walk(self, path: Path) -> Fid:
        return await self._pinned.walk(self, path)

    @property
    def last_heard(self) -> float:
        return self.mux.last_heard

    @property
    def sockets(self) -> list[socket.socket]:
        return [self.mux._socket]

    async def ping(self) -> None:
        began = trio.current_time()
        # Any answer will do. Tflush would be cheaper, but some servers hang up on it.
        with contextlib.suppress(ninep.ServerError, ninep.ProtocolError):
            await self.dialect.stat(self.root)
        self.round_trip = trio.current_time() - began

    async def find(self, path: Path) -> Fid | None:
        with suppress_errnos(GONE):
            return await self.walk(path)
        return None

    async def describe(self, path: Path) -> ninep.Stat | None:
        if (fid := await self.find(path)) is None:
            return None
        with fid:
            return await self.stat_if_there(fid)

    async def stat_if_there(self, fid: Fid) -> ninep.Stat | None:
        """Describe a fid. Return None if its file has moved, on a server that goes by the path."""
        with suppress_errnos(GONE):
            return await self.dialect.stat(fid)
        return None

    async def has(self, path: Path) -> bool:
        if (fid := await self.find(path)) is not None:
            fid.discard()
        return fid is not None

    async def walk_to_folder(self, path: Path) -> Fid:
        fid = await self.walk(path)
        if not fid.qid.type & QTDIR:
            fid.discard()
            raise FsError(errno.ENOTDIR)
        return fid

    async def wait_broken(self) -> str:
        await self.mux.ended.wait()
        return await self.transport.failure_message() or self.mux.failure or ""

    def abort(self, reason: str) -> None:
        self.mux.abort(reason)


def acting_uid() -> int:
    return MOUNT if (uid := caller_uid()) is None else uid


def _acting(
    users: Users, uid: int, request: Callable[[Attached], Awaitable[T]]
) -> Callable[[Attached], Awaitable[T]]:
    async def run(session: Attached) -> T:
        root = await users.root_for(session, uid)
        token = ACTING.set(None if root is None else (session, root))
        try:
            return await request(session)
        finally:
            ACTING.reset(token)

    return run


class NinepServer:
    # The current session, or the last.
    session: Attached

    def __init__(self, settings: NinepSettings, notices: Notices) -> None:
        self._settings = settings
        self._version: str | None = settings.version
        self._uname = settings.uname
        self._earlier_requests = 0
        self._notices = notices
        self.attaches_users = settings.attaches_users
        self.length_lifetime = settings.length_lifetime
        self.on_reconnect: Callable[[], None] = lambda: None
        # False once the server has shown that its ids follow paths, as drawterm's do.
        self.has_ids = True
        self.pinned = PinnedFids()
        self._login = Login(
            settings.uname, settings.keys, settings.address, settings.auth_server,
            None if settings.auth == "none" else settings.auth, settings.auth_domain,
            settings.ask_password,
            is_user_default=settings.is_uname_default,
        )  # fmt: skip
        self._connector = Connector(
            settings.address, os.fsencode(settings.aname), self._login.run_on_stream
        )
        self._other_key = settings.second_key
        self._password_version = 0
        self._users: Users | None = None
        self._must_log_in = settings.auth in ("dp9ik", "p9sk1")
        self.link: Link[Attached] = Link(
            str(settings.address), settings.link, self._connect, (ninep.ConnectionLost,),
            self._reconnected, passwords=settings.passwords,
        )  # fmt: skip

    def _reconnected(self) -> None:
        self._notices.reconnected()
        self.on_reconnect()

    async def tell_users_apart(self) -> None:
        if self.attaches_users and self._version == LINUX:
            users = self._users = Users(self._settings.aname, self._uname)
            if os.getuid() == 0:
                await self.call(users.try_out)

    def note_made(self, owner: Owner, attr: Attr) -> None:
        if self._users is not None:
            self._users.note_made(owner.uid, attr.uid)

    def do_without_ids(self) -> None:
        self.has_ids = False

    def id_of(self, qid: Qid) -> int:
        return qid.path if self.has_ids else 0

    def attr(self, found: ninep.Stat) -> Attr:
        return Attr(
            found.mode, found.size, found.atime, found.mtime, found.ctime,
            self.id_of(found.qid), found.nlink, found.uid, found.gid, found.rdev,
            None if found.blocks is None else found.blocks * 512, found.qid.version,
        )  # fmt: skip

    @contextlib.asynccontextmanager
    async def _connect(self) -> AsyncIterator[Attached]:
        async with contextlib.AsyncExitStack() as stack:
            session = await self._attach(stack)
            if hasattr(self, "session"):
                self._earlier_requests += self.session.mux.requests
            # Open files and the file system count on the first connection's dialect.
            self.session, self._version = session, session.dialect.version
            yield session

    def _take_new_passwords(self) -> None:
        source = self._settings.passwords
        if source is not None and source.version != self._password_version:
            self._password_version = source.version
            model = self._settings.keys[0]
            first, *others = (dataclasses.replace(model, password=each) for each in source.newer)
            self._login.swap_first_key(first)
            self._other_key = next(iter(others), None)

    async def _attach(self, stack: contextlib.AsyncExitStack) -> Attached:
        """Log in with the first key, and with the second one if that is refused."""
        self._take_new_passwords()
        try:
            return await self._try_key(stack)
        except LoginRejected:
            if self._other_key is None:
                raise
        self._other_key = self._login.swap_first_key(self._other_key)
        return await self._try_key(stack)

    async def _try_key(self, stack: contextlib.AsyncExitStack) -> Attached:
        settings, logins = self._settings, self._login.count
        opening = open_session(
            self._connector,
            uname=os.fsencode(self._uname),
            uid=settings.attach_uid if self._uname == settings.uname else None,
            version=self._version,
            msize=settings.msize,
            log_in=None if settings.auth == "none" else self._login.run,
        )
        try:
            opened = await stack.enter_async_context(opening)
            session = Attached(opened, self.pinned)
            # A login also proves who the server is, so one that stops asking is not trusted.
            if (self._must_log_in or logins) and self._login.count == logins:
                raise MountError(f"{settings.address} offers no login, so cannot prove who it is")
            with trio.move_on_after(settings.link.timeout):
                await session.ping()
        except ninep.AuthError as error:
            text = f"cannot log in to {settings.address}: {error}"
            if not error.is_final:
                raise MountError(text) from None
            raise LoginRejected("; ".join(filter(None, (text, settings.suspicion)))) from None
        except ninep.ServerError as error:
            if self._uname == settings.uname and self._login.key_user not in (None, self._uname):
                # The ticket was for the key's user, and the server insists on that name.
                self._uname = self._login.key_user or ""
                return await self._try_key(stack)
            raise MountError(
                f"{settings.address} refused to attach {self._uname!r} to the aname "
                f"{settings.aname!r}: {error}; {self._advice()}"
            ) from None
        except ninep.ProtocolError as error:
            raise MountError(f"{settings.address} sent {error}; check the port") from None
        except ninep.ConnectionLost as error:
            # A command that cannot be started will not be mended by waiting for the server.
            may_pass = not isinstance(error, CannotRun)
            raise (Unreachable if may_pass else MountError)(str(error)) from None
        return session

    def _advice(self) -> str:
        """Say what to check after a refused attach. diod gives one errno for all of the causes."""
        if self._settings.auth == "none":
            return "check -a and uname=, and drop auth=none if it wants a login"
        if not self._login.was_munge:
            return "check -a and uname="
        uid, asked = os.geteuid(), self._settings.attach_uid
        advice = "check -a, and that both machines have the same munge key and time"
        if asked != uid:
            return f"munge vouches only for uid {uid}, so check uname= and access=; then {advice}"
        return f"{advice}, and a user with uid {uid}"

    async def call(
        self,
        request: Callable[[Attached], Awaitable[T]],
        *,
        patient: bool = False,
        uid: int | None = None,
    ) -> T:
        """Run `request` through `Link.call`, and turn its failure into an `FsError`.

        With `access=user` it runs as `uid`, which by default is the calling program's.
        """
        if self._users is not None:
            request = _acting(self._users, acting_uid() if uid is None else uid, request)
        try:
            return await self.link.call(request, patient=patient)
        except ninep.ServerError as error:
            raise FsError(error.errno, f"the server said {str(error)[:200]!r}") from None
        except ninep.ProtocolError as error:
            code = errno.EOVERFLOW if isinstance(error, ListingTooLong) else errno.EIO
            raise FsError(code, f"{self._settings.address} sent {error}") from None

    def status(self) -> LinkStatus:
        return LinkStatus(
            server=str(self._settings.address),
            connected=self.link.session is not None,
            dialect=self.session.dialect.version,
            user=self._uname,
            encryption=self.session.transport.cipher,
            round_trip_seconds=self.session.round_trip,
            requests=self._earlier_requests + self.session.mux.requests,
            reconnects=self.link.reconnects,
            last_error=self.link.last_error,
        )
