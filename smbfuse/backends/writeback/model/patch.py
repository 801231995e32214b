"""The writes and truncations of one file that the server lacks, and what they add up to.

Each write, append or truncation is a `Piece`, whose data is in the journal's database. A `Patch`
keeps a file's pieces in the order in which they were made, so that they can be flushed a few at a
time. It also keeps a sorted list of spans, which says for each byte of the file which piece wrote
it last. Reads and uploads work from the spans.
"""

import bisect
import enum
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

# What a piece counts for besides its data, so that the journal's limit bounds tiny writes too.
OVERHEAD = 256
_END, _NUMBER = operator.attrgetter("end"), operator.attrgetter("number")


class PieceKind(enum.IntEnum):
    """What a piece does. The numbers are stored in journals, and must not change."""

    WRITE = 0
    APPEND = 1
    # It sets the file's length to the piece's offset, and has no data.
    TRUNCATE = 2
    # A copy of the server's bytes that a write in flight overwrites. It is part of no patch.
    BEFORE = 3


class Piece(NamedTuple):
    """One write, append or truncation. Later pieces have higher numbers."""

    number: int
    kind: PieceKind
    offset: int
    size: int


class Span(NamedTuple):
    """The file's bytes from `start` up to `end` are the data of `piece`, less its first `skip`
    bytes.
    """

    start: int
    end: int
    piece: int
    skip: int

    def clipped(self, start: int, end: int) -> "Span":
        start, end = max(start, self.start), min(end, self.end)
        return Span(start, end, self.piece, self.skip + start - self.start)


def _length(spans: list[Span]) -> int:
    return sum(span.end - span.start for span in spans)


class Patch:
    """The pending pieces of a file, whose length is `origin` on the server and `size` with them."""

    __slots__ = (
        "_cuts", "_others", "_shift", "_spans", "covered", "cut", "origin", "pieces", "size",
        "weight",
    )  # fmt: skip

    def __init__(self, origin: int, pieces: Iterable[Piece] = ()) -> None:
        self.origin = self.size = origin
        self.pieces: list[Piece] = []
        # Each span lies `_shift` bytes further on than it says. So when another client's append
        # pushes ours back, all spans move at once.
        self._spans: list[Span] = []
        self._shift = 0
        # The shortest length to which the file was truncated. `_cuts` has the truncations that will
        # be the shortest in turn as earlier pieces are dropped, in rising order.
        self.cut: int | None = None
        self._cuts: list[Piece] = []
        # How many pieces are not appends.
        self._others = 0
        # What the pieces cost in the journal, and how many of the file's bytes they supply.
        self.weight = self.covered = 0
        for piece in pieces:
            self.add(piece)

    @property
    def only_appends(self) -> bool:
        return not self._others

    @property
    def kept(self) -> int:
        """The length of the server's content that survives. A byte that no piece wrote is the
        server's if it lies before this offset, and zero otherwise.
        """
        return self.origin if self.cut is None else min(self.origin, self.cut)

    @property
    def last(self) -> int:
        """The number of the latest piece, or 0."""
        return self.pieces[-1].number if self.pieces else 0

    @property
    def data_size(self) -> int:
        return self.weight - OVERHEAD * len(self.pieces)

    def add(self, piece: Piece) -> None:
        self.pieces.append(piece)
        self.weight += piece.size + OVERHEAD
        self._others += piece.kind is not PieceKind.APPEND
        if piece.kind is PieceKind.TRUNCATE:
            self._replace(piece.offset, max(piece.offset, self.size), None)
            self.size = piece.offset
            while self._cuts and self._cuts[-1].offset >= piece.offset:
                self._cuts.pop()
            self._cuts.append(piece)
            self.cut = self._cuts[0].offset
        else:
            start = self.size if piece.kind is PieceKind.APPEND else piece.offset
            self._replace(start, start + piece.size, piece)
            self.size = max(self.size, start + piece.size)

    def _overlapping(self, start: int, end: int) -> slice:
        first = last = bisect.bisect_right(self._spans, start, key=_END)
        while last < len(self._spans) and self._spans[last].start < end:
            last += 1
        return slice(first, last)

    def _set(self, where: slice, new: list[Span]) -> None:
        self.covered += _length(new) - _length(self._spans[where])
        self._spans[where] = new

    def _replace(self, start: int, end: int, piece: Piece | None) -> None:
        """Let `piece`, or nothing, supply this range, and trim the spans that it overlaps."""
        start, end = start - self._shift, end - self._shift
        new = [] if piece is None else [Span(start, end, piece.number, 0)]
        if old := self._spans[where := self._overlapping(start, end)]:
            new = [old[0].clipped(old[0].start, start), *new, old[-1].clipped(end, old[-1].end)]
        self._set(where, [span for span in new if span.start < span.end])

    def drop(self, part: "Patch", size: int) -> None:
        """Forget the first pieces, which `part` has, and which have left the server's file `size`
        bytes long. If only appends are left they follow that size, whoever has made it so.

        It takes time in proportion to `part`, since a long backlog goes in many small parts.
        """
        for start, end in part.runs(max(1, part.size)):
            where = self._overlapping(start - self._shift, end - self._shift)
            self._set(where, [span for span in self._spans[where] if span.piece > part.last])
        del self.pieces[: len(part.pieces)]
        del self._cuts[: bisect.bisect_right(self._cuts, part.last, key=_NUMBER)]
        self.cut = self._cuts[0].offset if self._cuts else None
        self.weight -= part.weight
        self._others -= part._others
        self.origin = size if self.only_appends else part.size
        self._shift += self.origin - part.size
        self.size += self.origin - part.size

    def within(self, start: int, end: int) -> Iterator[Span]:
        """Yield the spans that overlap this range, cut to fit it."""
        shift = self._shift
        for span in self._spans[self._overlapping(start - shift, end - shift)]:
            moved = span._replace(start=span.start + shift, end=span.end + shift) if shift else span
            yield moved.clipped(start, end)

    def gaps(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Yield the parts of this range that have to be read from the server."""
        end = min(end, self.kept)
        for span in self.within(start, end):
            if span.start > start:
                yield start, span.start
            start = span.end
        if start < end:
            yield start, end

    def runs(self, longest: int, end: int | None = None) -> list[tuple[int, int]]:
        """List the written ranges up to `end`, with neighbours joined and none longer than
        `longest`.
        """
        joined: list[tuple[int, int]] = []
        for span in self.within(0, self.size if end is None else end):
            start = joined.pop()[0] if joined and joined[-1][1] == span.start else span.start
            joined.append((start, span.end))
        return [
            (at, min(at + longest, stop))
            for start, stop in joined
            for at in range(start, stop, longest)
        ]

    def first(self, weight: int) -> "Patch":
        """Return a patch of the earliest pieces, as many as it takes to reach `weight`."""
        part = Patch(self.origin)
        for piece in self.pieces:
            part.add(piece)
            if part.weight >= weight:
                break
        return part

    def copy(self) -> "Patch":
        other = Patch.__new__(Patch)
        other.origin, other.size, other.cut = self.origin, self.size, self.cut
        other.pieces, other._spans, other._cuts = self.pieces[:], self._spans[:], self._cuts[:]
        other._shift, other._others = self._shift, self._others
        other.weight, other.covered = self.weight, self.covered
        return other

    def after(self, number: int, origin: int) -> "Patch":
        """Return a patch of the pieces after `number`, for a file that the earlier ones have left
        `origin` bytes long.
        """
        return Patch(origin, self.pieces[bisect.bisect_right(self.pieces, number, key=_NUMBER) :])

    def up_to(self, number: int) -> "Patch":
        return Patch(self.origin, (piece for piece in self.pieces if piece.number <= number))
