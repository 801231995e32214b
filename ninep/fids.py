"""Requests on fids, in the forms that all dialects share. Every fid made here gets clunked."""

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
    """`with fid:` clunks it at the end."""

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
        """Clunk, without waiting to hear how it went."""
        if not self.is_clunked:
            self._start_release(T.CLUNK)

    async def clunk(self) -> None:
        if not self.is_clunked:
            await self._fids.mux.finish(self._start_release(T.CLUNK))

    async def remove(self) -> None:
        await self._fids.mux.finish(self._start_release(T.REMOVE))

    def _start_release(self, kind: T) -> Call:
        call = self._fids.start_release(kind, self.number)
        # The number will be another file's, which nothing left over here may reach.
        self.is_clunked, self.number, self.packed = True, NONE32, U32.pack(NONE32)
        return call

    async def ask(self, kind: T, rest: bytes = b"") -> Buffer:
        """Any request that begins with a fid."""
        return await self._fids.mux.call(kind, self.packed + rest)

    async def open(self, kind: T, rest: bytes) -> None:
        """Any of the requests that open or create."""
        self.qid, iounit = records.parse_open(await self.ask(kind, rest))
        self.io_size = min(iounit or self.io_size, self.io_size)

    async def read_once(
        self, offset: int, size: int, on_abandoned: Callable[[Buffer | None], None] | None = None
    ) -> Buffer:
        """One request. If it is cancelled, `on_late` gets the data that it took, or None."""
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
        part = memoryview(data)[: self.io_size]
        return _written(await self._fids.mux.finish(self._start_write(offset, part)), len(part))

    def _start_write(self, offset: int, part: Buffer) -> Call:
        return self._fids.mux.start(T.WRITE, _IO.pack(self.number, offset, len(part)), part)

    async def read(self, offset: int, size: int, known_size: int = 2**64) -> Buffer:
        """Pipelined. Short only at the end, which a short reply at `known_size` is taken for."""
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
        """Pipelined. Even a failure waits for every part, so that none overtakes a later write."""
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
    def __init__(self, steps: int) -> None:
        super().__init__(errno.ENOENT)
        self.steps = steps


class Fids:
    def __init__(self, mux: Multiplexer) -> None:
        self.mux = mux
        self.numbers = FidPool()
        # Where users with different rights share what is learnt, a refusal must not pass for a
        # missing or an empty file. Telling them apart costs round trips.
        self.distinguishes_denials = False

    def start_release(self, kind: T, number: int) -> Call:
        """Tclunk or Tremove, after which the fid is gone even if they fail."""
        call = self.mux.start(kind, U32.pack(number))
        call.on_answered = lambda: self.numbers.release(number)
        return call

    def _drop(self, number: int, was_made: bool) -> None:
        if was_made:
            self.start_release(T.CLUNK, number)
        else:
            self.numbers.release(number)

    async def _finish_making(self, call: Call, number: int) -> Buffer:
        try:
            reply = await self.mux.finish(call)
        except ServerError:
            call.on_abandoned = None
            self.numbers.release(number)
            raise
        call.on_abandoned = None
        return reply

    async def make(self, kind: T, before: bytes, after: bytes) -> tuple[Fid, Buffer]:
        """Tauth, Tattach and Txattrwalk: the new fid goes between `before` and `after`."""
        number = self.numbers.allocate()
        call = self.mux.start(kind, before + U32.pack(number) + after)
        call.on_abandoned = lambda reply: self._drop(number, reply is not None)
        return Fid(self, number, Qid(0, 0, 0)), await self._finish_making(call, number)

    def start_walk(self, source: Fid, names: Sequence[bytes]) -> tuple[Call, int]:
        """At most 16 names. `finish_walk` or `Multiplexer.abandon` must follow."""
        number = self.numbers.allocate()
        body = _WALK.pack(source.number, number, len(names)) + b"".join(map(string, names))
        call = self.mux.start(T.WALK, body)
        # A partial walk makes no fid.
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
        # A folder that has since become a symlink would lead the server out of the tree.
        # nfs-ganesha gives the last qid for every step.
        if not all(qid.type & QTDIR or qid == fid.qid for qid in qids[:count]):
            fid.discard()
            raise ServerError(errno.ENOTDIR)
        return fid

    async def walk(self, source: Fid, names: Sequence[bytes]) -> Fid:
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
            # Only at its first step does a walk say why it failed.
            count = stop.steps
            fid = await self.walk(source, names[:count])
        if count == len(names):
            return fid
        with fid:
            if not fid.qid.type & QTDIR:
                raise ServerError(errno.ENOTDIR)
            return await self.walk(fid, names[count:])

    async def walk_twice(self, source: Fid, names: Sequence[bytes]) -> tuple[Fid, Fid]:
        """Two fids for one file, in one round trip if one walk reaches it."""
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
