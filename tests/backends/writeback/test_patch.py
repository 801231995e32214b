"""A patch agrees with a byte-by-byte model of its file, whichever pieces it is given."""

from hypothesis import given
from hypothesis import strategies as st

from smbfuse.backends.recovery.replay import appended_length, is_blend
from smbfuse.backends.writeback.model.patch import Patch, Piece, PieceKind

STEPS = st.tuples(
    st.sampled_from([PieceKind.WRITE, PieceKind.APPEND, PieceKind.TRUNCATE]),
    st.integers(0, 40),
    st.integers(1, 12),
)


@given(st.integers(0, 30), st.lists(STEPS, max_size=8))
def test_a_patch_adds_up_to_what_its_pieces_do(origin, steps):
    model, patch = [("old", at) for at in range(origin)], Patch(origin)
    for number, (kind, offset, size) in enumerate(steps, 1):
        size *= kind is not PieceKind.TRUNCATE
        patch.add(Piece(number, kind, offset, size))
        offset = len(model) if kind is PieceKind.APPEND else offset
        model += [None] * (offset - len(model))
        model[offset : None if kind is PieceKind.TRUNCATE else offset + size] = [
            (number, n) for n in range(size)
        ]
    found = [None] * patch.size
    for start, end in patch.gaps(0, patch.size):
        found[start:end] = [("old", at) for at in range(start, end)]
    for start, end in patch.runs(5):
        for span in patch.within(start, end):
            found[span.start : span.end] = [
                (span.piece, span.skip + n) for n in range(span.end - span.start)
            ]
    assert found == model


def test_a_blend_has_no_byte_of_anybody_else_s():
    assert is_blend(b"nOd\0", b"oOd", b"nNnn")
    assert not is_blend(b"nXd", b"oOd", b"nNn")
    assert not is_blend(b"nNnX", b"oOd", b"nNn")


def test_an_append_has_arrived_as_far_as_its_bytes_show():
    tails = b"", b"our", b"ours", b"theirs ours theirs", b"theirs our"
    assert [appended_length(tail, b"ours") for tail in tails] == [0, 3, 4, 4, 0]
    tails = b"1\n2\n", b"2\n1\n", b"11\n"
    assert [appended_length(tail, b"1\n") for tail in tails] == [2, 2, 0]


@given(st.integers(0, 30), st.lists(STEPS, min_size=2, max_size=10), st.data())
def test_dropping_the_first_pieces_leaves_a_patch_of_the_rest(origin, steps, data):
    pieces = [
        Piece(number, kind, offset, size * (kind is not PieceKind.TRUNCATE))
        for number, (kind, offset, size) in enumerate(steps, 1)
    ]
    patch, late = Patch(origin, pieces[:-1]), pieces[-1]
    while len(patch.pieces) > 1:
        part = patch.up_to(data.draw(st.sampled_from(patch.pieces[:-1])).number)
        rest = patch.pieces[len(part.pieces) :]
        grown = part.size + data.draw(st.integers(0, 3))
        patch.drop(part, grown)
        only_appends = all(piece.kind is PieceKind.APPEND for piece in rest)
        model = Patch(grown if only_appends else part.size, rest)
        if late is not None and data.draw(st.booleans()):
            patch.add(late)
            model.add(late)
            late = None
        for field in ("origin", "size", "cut", "weight", "covered", "only_appends", "pieces"):
            assert getattr(patch, field) == getattr(model, field)
        assert list(patch.within(0, patch.size)) == list(model.within(0, model.size))
