"""An SMB1 connection to one share (a "tree"), and the operations that take several messages.

SMB1's messages are small, so reads, writes and listings are split up here, and requests that do not
depend on each other are sent together to save round trips. Servers differ in what they support, so
some queries fall back to a simpler form.
"""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar

import trio

from smbfuse.smb import create, fscc
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.smb.header import Buffer
from smbfuse.smb.smb1 import handshake, info, messages
from smbfuse.smb.smb1.connection import Connection, Exchange
from smbfuse.smb.smb1.header import (
    FLAGS2_REPARSE_PATH,
    Command,
    Reply,
    RequestTooLarge,
    SmbRequest,
    data_offset,
)
from smbfuse.smb.smb1.transaction import TransactionReply, with_max_data
from smbfuse.smb.status import Status

# The statuses by which servers say that they do not know an information level.
UNSUPPORTED = frozenset(
    {
        Status.INVALID_LEVEL,
        Status.INVALID_INFO_CLASS,
        Status.INVALID_PARAMETER,
        Status.NOT_IMPLEMENTED,
        Status.NOT_SUPPORTED,
    }
)

# The size of a large read or write. It is the most that Windows serves, and fits the 17-bit frame
# length of port 139.
_LARGE_IO = 60 << 10
_IO_OVERHEAD = 128
# The size of a transaction's reply without its data: header, words, parameters and padding.
_TRANSACTION_OVERHEAD = 76
_TRANSACTIONS = (Command.TRANSACTION, Command.TRANSACTION2, Command.NT_TRANSACT)
_NO_MATCH = (Status.NO_SUCH_FILE, Status.NO_MORE_FILES)
# While this is set, each path begins with the name of a snapshot. The server has to be told, since
# a real folder may have such a name too.
IN_SNAPSHOT = ContextVar("in_snapshot", default=False)


class Tree:
    """A connected share.

    Its methods raise `StatusError` if the server refuses, and `RequestTooLarge` if a request does
    not fit the server's buffer, as with a very long path.
    """

    def __init__(
        self,
        connection: Connection,
        terms: handshake.Terms,
        tid: int,
        is_disk: bool,
        is_guest: bool,
    ) -> None:
        self.connection = connection
        self.terms = terms
        self.is_disk = is_disk
        self.is_guest = is_guest
        self.forbids_offline_copies = False
        self._tid = tid
        # Whether the server accepts the information classes of MS-FSCC, which give file ids.
        self.has_passthrough = bool(terms.capabilities & handshake.CAP_INFOLEVEL_PASSTHRU)
        # Whether the server is known to truncate files and to write past their end correctly. Some
        # simple servers only claim to, so while this is false, callers check the result.
        self.has_reliable_sizes = self.has_passthrough
        self._has_ids = self.has_passthrough
        self._listing_class = fscc.ID_FULL_DIRECTORY if self._has_ids else fscc.FULL_DIRECTORY
        small = min((terms.max_buffer - _IO_OVERHEAD) & ~511, _LARGE_IO)
        # On a signed session, Windows limits reads and writes to MaxBufferSize, despite its flags.
        large = 0 if connection.signs else terms.capabilities
        self.read_size = _LARGE_IO if large & handshake.CAP_LARGE_READX else small
        self.write_size = _LARGE_IO if large & handshake.CAP_LARGE_WRITEX else small

    @property
    def last_heard(self) -> float:
        return self.connection.transport.last_heard

    @property
    def sockets(self) -> list[socket.socket]:
        return self.connection.transport.sockets

    async def ping(self) -> None:
        began = trio.current_time()
        await self.connection.ask(SmbRequest(Command.ECHO, b"\1\0", b"?"), self._tid)
        self.connection.round_trip = trio.current_time() - began

    async def wait_broken(self) -> str:
        await self.connection.ended.wait()
        return self.connection.failure or ""

    def abort(self, reason: str) -> None:
        self.connection.abort(reason)

    def start(self, request: SmbRequest) -> Exchange:
        size = data_offset(len(request.words)) + len(request.data)
        if size > self.terms.max_buffer and request.command != Command.WRITE_ANDX:
            raise RequestTooLarge
        if IN_SNAPSHOT.get():
            request = request._replace(flags2=FLAGS2_REPARSE_PATH)
        if request.command not in _TRANSACTIONS:
            return self.connection.start(Exchange(request, self._tid, None))
        # The reply must fit the server's buffer too. A RAP call (TRANSACTION) is exempt, because a
        # list of shares cannot be fetched in pages and would be cut short.
        if request.command == Command.TRANSACTION2:
            request = with_max_data(request, self.terms.max_buffer - _TRANSACTION_OVERHEAD)
        return self.connection.start(Exchange(request, self._tid, TransactionReply()))

    async def finish(self, call: Exchange) -> Reply:
        return (await self.connection.finish(call))[0].check()

    async def ask(self, request: SmbRequest) -> Reply:
        return await self.finish(self.start(request))

    async def transact(self, request: SmbRequest) -> TransactionReply:
        call = self.start(request)
        await self.connection.finish(call)
        return result(call)

    async def open(
        self,
        path: str,
        access: int,
        options: int = 0,
        disposition: int = create.OPEN,
        attributes: int = 0,
    ) -> messages.Created:
        call = self.start(messages.create(path, access, options, disposition, attributes))
        call.undo = lambda reply: messages.close(messages.parse_created(reply).fid)
        return messages.parse_created(await self.finish(call))

    @asynccontextmanager
    async def opened(
        self, path: str, access: int, options: int = 0, disposition: int = create.OPEN
    ) -> AsyncIterator[messages.Created]:
        """Open a file for the duration of a block.

        If the block succeeds we wait for the reply to the CLOSE, because that is when a delete
        takes effect. If it fails, the CLOSE is sent without waiting.
        """
        created = await self.open(path, access, options, disposition)
        try:
            yield created
        finally:
            closing = self.start(messages.close(created.fid))
        await self.finish(closing)

    async def describe(self, subject: info.Subject, *alongside: Exchange) -> fscc.FileInfo:
        """Fetch a file's attributes and its id in one round trip.

        The calls `alongside`, which the caller has started, are waited for as well.
        """
        levels = (info.QUERY_ALL, info.QUERY_ID) if self._has_ids else (info.QUERY_ALL,)
        calls = [self.start(info.query(subject, level)) for level in levels]
        replies = await self.connection.finish(*calls, *alongside)
        found = info.parse_all(memoryview(result(calls[0]).data))
        if len(calls) == 1:
            return found
        if replies[1].status in UNSUPPORTED:
            self._has_ids, self._listing_class = False, fscc.FULL_DIRECTORY
            return found
        return found._replace(file_id=int.from_bytes(result(calls[1]).data[:8], "little"))

    async def look_up(self, path: str) -> tuple[str | None, fscc.FileInfo]:
        """Return a file's name as the server spells it, and its attributes.

        The name comes from a search of the parent folder, and is None if that is refused.
        """
        search = self.start(info.find_first(path, fscc.FULL_DIRECTORY, only_one=True))
        found = await self.describe(path, search)
        with suppress(StatusError):
            _, page = info.parse_first_page(result(search).parameters)
            for name, _ in _entries(result(search), page, fscc.FULL_DIRECTORY):
                return name, found
        return None, found

    async def search(
        self, folder: str, take: Callable[[str, fscc.FileInfo], None], pattern: str = "*"
    ) -> None:
        """Call `take` for each entry of `folder` that matches `pattern`.

        There is no limit here. To stop a listing that never ends, `take` must raise an exception.
        """
        kind = self._listing_class
        call = self.start(info.find_first(folder.rstrip("\\") + "\\" + pattern, kind))
        call.undo = lambda _: _end_search(call)
        (reply,) = await self.connection.finish(call)
        if reply.status in UNSUPPORTED and kind != fscc.FULL_DIRECTORY:
            self._listing_class = fscc.FULL_DIRECTORY
            return await self.search(folder, take, pattern)
        if reply.status in _NO_MATCH:
            return None
        answer = result(call)
        search, page = info.parse_first_page(answer.parameters)
        try:
            while True:
                entries = _entries(answer, page, kind)
                for name, found in entries:
                    take(name, found)
                if page.is_last or not entries:
                    return None
                answer = await self.transact(info.find_next(search, kind, entries[-1][0]))
                page = info.parse_next_page(answer.parameters)
        except StatusError as error:
            if error.status not in _NO_MATCH:
                raise
        finally:
            if not page.is_last:
                self.start(info.find_close(search))

    async def volume_size(self) -> fscc.VolumeSize:
        """Query the share's size, with the best of three information levels that works."""
        for level in (info.FS_FULL_SIZE, info.FS_SIZE)[0 if self.has_passthrough else 1 :]:
            with suppress(StatusError):
                answer = await self.transact(info.query_volume(level))
                return info.parse_volume_size(memoryview(answer.data), level)
        answer = await self.transact(info.query_volume(info.FS_ALLOCATION))
        return info.parse_volume_size(memoryview(answer.data), info.FS_ALLOCATION)

    async def read(self, fid: int, offset: int, size: int, expected_end: int = -1) -> bytes:
        """Read a range with pipelined requests. The result is short only at the end of the file.

        A short reply need not mean the end, so another read follows it. That round trip is saved if
        the reply stops exactly at `expected_end`, the size that the caller believes the file to
        have.
        """
        self._check_offset(offset + size)
        pieces: list[Buffer] = []
        end, step = offset + size, self.read_size
        while offset < end:
            spans = [(at, min(step, end - at)) for at in range(offset, end, step)]
            calls = [self.start(messages.read(fid, *span)) for span in spans]
            for (_, asked), reply in zip(spans, await self.connection.finish(*calls), strict=True):
                at_end = reply.status == Status.END_OF_FILE
                piece = b"" if at_end else messages.parse_read(reply.check(), asked)
                pieces.append(piece)
                offset += len(piece)
                if len(piece) < asked:
                    end = offset if not piece or offset == expected_end else end
                    break
        return b"".join(pieces)

    async def write(self, fid: int, offset: int, data: Buffer) -> None:
        """Write all of `data` with pipelined requests, resending what short writes leave over."""
        self._check_offset(offset + len(data))
        view, step = memoryview(data), self.write_size
        spans = [(offset + at, view[at : at + step]) for at in range(0, len(view), step)]
        while spans:
            calls = [self.start(messages.write(fid, *span)) for span in spans]
            replies, unwritten = await self.connection.finish(*calls), []
            for (at, piece), reply in zip(spans, replies, strict=True):
                if not (count := messages.parse_write(reply.check(), len(piece))):
                    raise StatusError(Status.DISK_FULL)
                if count < len(piece):
                    unwritten.append((at + count, piece[count:]))
            spans = unwritten

    def _check_offset(self, end: int) -> None:
        """Refuse I/O beyond 4 GiB if the server would ignore the upper half of the offset."""
        if end > 1 << 32 and not self.terms.capabilities & handshake.CAP_LARGE_FILES:
            raise StatusError(Status.FILE_TOO_LARGE)


def result(call: Exchange) -> TransactionReply:
    """Return the reply of a finished transaction, or raise its error.

    For a RAP call BUFFER_OVERFLOW is no error, since RAP's own status says that there is more.
    """
    if call.reply is None or call.transaction is None:
        raise ProtocolError("no reply to a transaction")
    if call.reply.status != Status.BUFFER_OVERFLOW or call.request.command != Command.TRANSACTION:
        call.reply.check()
    return call.transaction


def _end_search(call: Exchange) -> SmbRequest | None:
    search, page = info.parse_first_page(result(call).parameters)
    return None if page.is_last else info.find_close(search)


def _entries(
    answer: TransactionReply, page: info.SearchPage, kind: int
) -> list[tuple[str, fscc.FileInfo]]:
    entries = info.parse_entries(memoryview(answer.data), page.count_sent, kind)
    return [(name.rstrip("\0"), found) for name, found in entries]
