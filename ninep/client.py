"""The public interface of the library: `connect`, and the `Client` and `File` that it leads to.

These hide fids and dialects. Each call walks from the root to its path, makes its request, and
releases the fid again, so nothing is cached. A refusal by the server raises `ServerError`.
"""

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
        """Read up to `size` bytes with a single request. Cancelling the call sends Tflush.

        The result may be short anywhere in the file, and is empty at its end.
        """
        return bytes(await self._fid.read_once(offset, size))

    async def write(self, offset: int, data: bytes) -> None:
        """Write all of `data`: in one request if it fits, else in several that are sent at once."""
        await self._fid.write(offset, data)


class Client:
    """A file tree on a server, from `connect`. Any number of tasks may use it at once.

    Paths are relative to the root of the tree, and use `/` as the separator.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._dialect = session.dialect

    @property
    def version(self) -> str:
        """The version that was negotiated: "9P2000", "9P2000.u" or "9P2000.L"."""
        return self._dialect.version

    async def stat(self, path: str | bytes) -> Stat:
        with await self._session.walk(_names(path)) as fid:
            return await self._dialect.stat(fid)

    async def list(self, path: str | bytes = "") -> list[Stat]:
        """Return the entries of a folder with their attributes, without `.` and `..`."""
        return (await self._dialect.list(self._session.root, _names(path)))[1:]

    @asynccontextmanager
    async def open(
        self, path: str | bytes, flags: int = os.O_RDONLY, mode: int = 0o644
    ) -> AsyncIterator[File]:
        """Open a file for the duration of an `async with` block.

        `flags` are an access mode with any of `os.O_TRUNC`, `os.O_CREAT` and `os.O_EXCL`.
        """
        with await self._open(_names(path), flags, mode) as fid:
            yield File(fid)
            await fid.clunk()

    async def _open(self, names: tuple[bytes, ...], flags: int, mode: int) -> Fid:
        """Creation is always exclusive here, so plain O_CREAT falls back to an open on EEXIST."""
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
        """Remove a file or an empty folder."""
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
    """Connect to a server, log in if it asks for that, and attach to the tree `aname`.

    `uname` defaults to the local user, and `version` to the best that the server speaks. `msize`
    limits the size of a message. A Plan 9 login uses one of `keys`, or else a running factotum. It
    gets its ticket from `auth_server`, which defaults to the file server's host.
    """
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
