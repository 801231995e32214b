"""Fids, and the requests on them that are the same in every version of 9P.

A fid is a number, chosen by the client, that stands for a file on the server. `Fids` makes them (by
walk, attach and the like), and a `Fid` reads, writes and finally releases one with Tclunk.

The server keeps a fid until it is clunked, so none may be forgotten. That takes care when the task
that asked for one is cancelled:

1. We send Twalk with a new fid number.
2. The task is cancelled, and the multiplexer sends Tflush.
3. The server has already made the fid, and its Rwalk arrives before the Rflush.

So each request that makes a fid has an `on_abandoned` callback. It clunks the fid if the server
made it, and otherwise just returns the number to the pool.
"""

import contextlib
import errno
import struct
from collections.abc import Callable, Sequence

from ninep import records
from ninep.errors import ProtocolError, ServerError
from ninep.fid_pool import FidPool
from ninep.messages import IO_HEADER, T
from ninep.multiplexer import Call, Multiplexer
from ninep.records import NONE32, QTDIR, U16, U32, Buffer, Qid, Reader, string

_IO = struct.Struct("<IQI")
_WALK = struct.Struct("<IIH")
_MAX_WALK = 16
_MAX_STRING = 0xFFFF


class Fid:
    """One fid. As a context manager, it is clunked at the end of the block.

    `packed` is its number as sent, and `io_size` is the most that one read or write can carry.
    """

    __slots__ = ("_fids", "io_size", "is_clunked", "number", "packed", "qid")

    def __init__(self, fids: "Fids", number: int, qid: Qid) -> None:
        self._fids = fids
        self.number = number
        self.packed = U32.pack(number)
        self.qid = qid
        self.io_size = fids.mux.msize - IO_HEADER
        self.is_clunked = False

    def __enter__(self) -> "Fid":
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        """Clunk the fid without waiting for the reply. Doing so twice is harmless."""
        if not self.is_clunked:
            self._start_release(T.CLUNK)

    async def clunk(self) -> None:
        if not self.is_clunked:
            await self._fids.mux.finish(self._start_release(T.CLUNK))

    async def remove(self) -> None:
        await self._fids.mux.finish(self._start_release(T.REMOVE))

    def _start_release(self, kind: T) -> Call:
        call = self._fids.start_release(kind, self.number)
        # The number will be reused for another file. A request made through this object by mistake
        # must fail, and not reach that file.
        self.is_clunked, self.number, self.packed = True, NONE32, U32.pack(NONE32)
        return call

    async def ask(self, kind: T, rest: bytes = b"") -> Buffer:
        """Send a request whose body is this fid followed by `rest`, and return the reply's body."""
        return await self._fids.mux.call(kind, self.packed + rest)

    async def open(self, kind: T, rest: bytes) -> None:
        """Send Topen, Tcreate, Tlopen or Tlcreate, and note the qid and I/O size in the reply."""
        self.qid, iounit = records.parse_open(await self.ask(kind, rest))
        self.io_size = min(iounit or self.io_size, self.io_size)

    async def read_once(
        self, offset: int, size: int, on_abandoned: Callable[[Buffer | None], None] | None = None
    ) -> Buffer:
        """Read with a single request, whose result may be short.

        Reading from a pipe or a device consumes the data. So if the call is cancelled,
        `on_abandoned` gets whatever the server sent nonetheless, or None if it sent nothing.
        """
        size = min(size, self.io_size)
        call = self._fids.mux.start(T.READ, _IO.pack(self.number, offset, size))
        if on_abandoned is not None:
            call.on_abandoned = lambda reply: on_abandoned(
                records.parse_data(reply, size) if reply else None
            )
        return records.parse_data(await self._fids.mux.finish(call), size)

    def start_readdir(self, offset: int) -> Call:
        return self._fids.mux.start(T.READDIR, _IO.pack(self.number, offset, self.io_size))

    async def write_once(self, offset: int, data: Buffer) -> int:
        """Write as much as fits one request, and return how much the server took."""
        part = memoryview(data)[: self.io_size]
        return _written(await self._fids.mux.finish(self._start_write(offset, part)), len(part))

    def _start_write(self, offset: int, part: Buffer) -> Call:
        return self._fids.mux.start(T.WRITE, _IO.pack(self.number, offset, len(part)), part)

    async def read(self, offset: int, size: int, known_size: int = 2**64) -> Buffer:
        """Read a range with pipelined requests. The result is short only at the end of the file.

        A short reply need not mean the end, so the rest is asked for until a reply is empty. That
        round trip is saved if the short reply reaches `known_size`, the file's expected size.
        """
        mux, end = self._fids.mux, offset + size
        spans = [(at, min(self.io_size, end - at)) for at in range(offset, end, self.io_size)]
        calls = [mux.start(T.READ, _IO.pack(self.number, *span)) for span in spans]
        parts = []
        for call, (at, count) in zip(calls, spans, strict=True):
            data = records.parse_data(await mux.finish(call), count)
            parts.append(data)
            while 0 < len(data) < count and at + len(data) < known_size:
                at, count = at + len(data), count - len(data)
                parts.append(data := await self.read_once(at, count))
            if len(data) < count:
                break
        return parts[0] if len(parts) == 1 else b"".join(parts)

    async def write(self, offset: int, data: Buffer) -> None:
        """Write all of `data` with pipelined requests.

        If one part is refused, we still wait for all the others before raising. Otherwise one of
        them could land after the caller's next write, and overwrite it.
        """
        view, step = memoryview(data), self.io_size
        starts = range(0, len(view), step)
        calls = [self._start_write(offset + at, view[at : at + step]) for at in starts]
        failure = None
        for call, at in zip(calls, starts, strict=True):
            end = min(at + step, len(view))
            try:
                count = _written(await self._fids.mux.finish(call), end - at)
                while (at := at + count) < end:
                    if not count:
                        raise ServerError(errno.ENOSPC)
                    count = await self.write_once(offset + at, view[at:end])
            except ServerError as error:
                failure = failure or error
        if failure is not None:
            raise failure


def _written(reply: Buffer, sent: int) -> int:
    if (count := Reader(reply).number(U32)) > sent:
        raise ProtocolError("a count of more than was written")
    return count


class _PartialWalk(ServerError):
    """A walk stopped after `steps` names. The server gives no reason, so we assume ENOENT."""

    def __init__(self, steps: int) -> None:
        super().__init__(errno.ENOENT)
        self.steps = steps


class Fids:
    """Makes and releases the fids of one connection."""

    def __init__(self, mux: Multiplexer) -> None:
        self.mux = mux
        self.numbers = FidPool()
        # A walk that fails partway does not say why, and a denial then looks like a missing file.
        # That must not happen if the result is cached for users with different rights. Setting this
        # spends extra round trips to get the real error.
        self.distinguishes_denials = False

    def start_release(self, kind: T, number: int) -> Call:
        """Send Tclunk or Tremove. The fid is gone once the server answers, even with an error."""
        call = self.mux.start(kind, U32.pack(number))
        call.on_answered = lambda: self.numbers.release(number)
        return call

    def _drop(self, number: int, was_made: bool) -> None:
        """Dispose of the fid number of a request that was abandoned."""
        if was_made:
            self.start_release(T.CLUNK, number)
        else:
            self.numbers.release(number)

    async def _finish_making(self, call: Call, number: int) -> Buffer:
        """Wait for a request that makes a fid. Unless it fails, the caller then owns `number`."""
        try:
            reply = await self.mux.finish(call)
        except ServerError:
            call.on_abandoned = None
            self.numbers.release(number)
            raise
        call.on_abandoned = None
        return reply

    async def make(self, kind: T, before: bytes, after: bytes) -> tuple[Fid, Buffer]:
        """Send Tauth, Tattach or Txattrwalk, with a new fid between `before` and `after`."""
        number = self.numbers.allocate()
        call = self.mux.start(kind, before + U32.pack(number) + after)
        call.on_abandoned = lambda reply: self._drop(number, reply is not None)
        return Fid(self, number, Qid(0, 0, 0)), await self._finish_making(call, number)

    def start_walk(self, source: Fid, names: Sequence[bytes]) -> tuple[Call, int]:
        """Send one Twalk of at most 16 names, and return the call and the new fid's number.

        The caller must pass them to `finish_walk`, or the call to `Multiplexer.abandon`.
        """
        number = self.numbers.allocate()
        body = _WALK.pack(source.number, number, len(names)) + b"".join(map(string, names))
        call = self.mux.start(T.WALK, body)
        # The server makes the fid only if it walked all the names. Rwalk begins with that count.
        whole = U16.pack(len(names))
        call.on_abandoned = lambda reply: self._drop(
            number, reply is not None and reply[:2] == whole
        )
        return call, number

    async def finish_walk(self, source: Fid, count: int, call: Call, number: int) -> Fid:
        qids = records.parse_walk(await self._finish_making(call, number))
        if len(qids) < count:
            self.numbers.release(number)
            if qids and not qids[-1].type & QTDIR:
                raise ServerError(errno.ENOTDIR)
            raise _PartialWalk(len(qids))
        fid = Fid(self, number, qids[count - 1] if count else source.qid)
        # Every step but the last must be a folder. If one has been replaced by a symlink, the
        # server may have followed it out of the exported tree. nfs-ganesha reports the last qid for
        # every step, so that is accepted too.
        if not all(qid.type & QTDIR or qid == fid.qid for qid in qids[:count]):
            fid.discard()
            raise ServerError(errno.ENOTDIR)
        return fid

    async def walk(self, source: Fid, names: Sequence[bytes]) -> Fid:
        """Return a new fid for the file that `names` lead to. No names give a copy of `source`.

        A path that does not fit one Twalk is walked in several.
        """
        if any(len(name) > _MAX_STRING for name in names):
            raise ServerError(errno.ENAMETOOLONG)
        count = 0
        room = self.mux.msize - IO_HEADER
        for name in names[:_MAX_WALK]:
            room -= 2 + len(name)
            count += room >= 0 or not count
        try:
            fid = await self.finish_walk(source, count, *self.start_walk(source, names[:count]))
        except _PartialWalk as stop:
            if not (self.distinguishes_denials and stop.steps):
                raise
            # A walk reports an error only if its first step fails. So walk as far as worked, and
            # let the failing name be the first step of the next walk.
            count = stop.steps
            fid = await self.walk(source, names[:count])
        if count == len(names):
            return fid
        with fid:
            if not fid.qid.type & QTDIR:
                raise ServerError(errno.ENOTDIR)
            return await self.walk(fid, names[count:])

    async def walk_twice(self, source: Fid, names: Sequence[bytes]) -> tuple[Fid, Fid]:
        """Return two fids for one file. If the path fits one Twalk, this takes one round trip."""
        is_short = len(names) <= _MAX_WALK and sum(map(len, names)) < self.mux.msize // 2
        second = self.start_walk(source, names) if is_short else None
        with contextlib.ExitStack() as cleanup:
            if second is not None:
                cleanup.callback(self.mux.abandon, second[0])
            first = cleanup.enter_context(await self.walk(source, names))
            if second is None:
                both = first, await self.walk(first, [])
            else:
                both = first, await self.finish_walk(source, len(names), *second)
            cleanup.pop_all()
        return both
