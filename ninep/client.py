"""The public interface: a tree on a server, by path."""

import errno
import getpass
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from ninep.address import Address, parse_address
from ninep.auth.keys import Key
from ninep.auth.login import Login
from ninep.errors import ServerError
from ninep.fids import Fid
from ninep.records import Stat
from ninep.session import Session, open_session
from ninep.transports.connector import Connector


def _names(path: str | bytes) -> tuple[bytes, ...]:
    return tuple(name for name in os.fsencode(path).split(b"/") if name not in (b"", b"."))


class File:
    """An open file, from `Client.open`."""

    def __init__(self, fid: Fid) -> None:
        self._fid = fid

    async def read(self, offset: int, size: int) -> bytes:
        """One request, so it may be short; empty at the end. Cancelling it sends Tflush."""
        return bytes(await self._fid.read_once(offset, size))

    async def write(self, offset: int, data: bytes) -> None:
        """All of `data`: in one request if it fits, else in several at once."""
        await self._fid.write(offset, data)


class Client:
    """An attached tree, from `connect`. Any number of tasks may use it at once."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._dialect = session.dialect

    @property
    def version(self) -> str:
        return self._dialect.version

    async def stat(self, path: str | bytes) -> Stat:
        with await self._session.walk(_names(path)) as fid:
            return await self._dialect.stat(fid)

    async def list(self, path: str | bytes = "") -> list[Stat]:
        return (await self._dialect.list(self._session.root, _names(path)))[1:]

    @asynccontextmanager
    async def open(
        self, path: str | bytes, flags: int = os.O_RDONLY, mode: int = 0o644
    ) -> AsyncIterator[File]:
        """`flags` are an access mode with any of `os.O_TRUNC`, `os.O_CREAT` and `os.O_EXCL`."""
        with await self._open(_names(path), flags, mode) as fid:
            yield File(fid)
            await fid.clunk()

    async def _open(self, names: tuple[bytes, ...], flags: int, mode: int) -> Fid:
        creates = bool(flags & os.O_CREAT and names)
        fid = await self._session.walk(names[:-1] if creates else names)
        try:
            if creates:
                await self._dialect.create(fid, names[-1], flags, mode, os.getgid())
            else:
                await self._dialect.open(fid, flags)
        except BaseException as error:
            fid.discard()
            exists = isinstance(error, ServerError) and error.errno == errno.EEXIST
            if not (exists and creates) or flags & os.O_EXCL:
                raise
            return await self._open(names, flags & ~os.O_CREAT, mode)
        return fid

    async def mkdir(self, path: str | bytes, mode: int = 0o755) -> None:
        if not (names := _names(path)):
            raise ServerError(errno.EEXIST)
        with await self._session.walk(names[:-1]) as folder:
            await self._dialect.mkdir(folder, names[-1], mode, os.getgid())

    async def remove(self, path: str | bytes) -> None:
        """A file, or an empty folder."""
        with await self._session.walk(names := _names(path)) as fid:
            await self._dialect.remove(self._session.root, names, fid)


@asynccontextmanager
async def connect(
    address: str | Address,
    *,
    aname: str = "",
    uname: str | None = None,
    version: str | None = None,
    msize: int | None = None,
    keys: Sequence[Key] = (),
    auth_server: Address | None = None,
) -> AsyncIterator[Client]:
    """Dial, agree on the best version, log in if the server asks, and attach."""
    if isinstance(address, str):
        address = parse_address(address)
    user = uname or getpass.getuser()
    login = Login(user, keys, address, auth_server, is_user_default=not uname)
    async with open_session(
        Connector(address, os.fsencode(aname), login.run_on_stream),
        uname=os.fsencode(user),
        uid=None if uname else os.getuid(),
        version=version,
        msize=msize,
        log_in=login.run,
    ) as session:
        yield Client(session)
