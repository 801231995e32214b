import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzzing.targets import feed, load

TARGETS = load()
EXTREMES = st.sampled_from(
    [b"\0", b"\xff", b"\0" * 4, b"\xff" * 4, b"\xff\xff\xff\x7f", b"\xc0\x0c"]
)


@st.composite
def damaged(draw, seeds):
    data = bytearray(draw(st.sampled_from(seeds)))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(data)))
        patch = draw(EXTREMES | st.binary(min_size=1, max_size=4))
        data[at : at + len(patch)] = patch
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_raises_only_what_it_declares(name):
    @settings(max_examples=60)
    @given(damaged([bytes(seed) for seed in TARGETS[name][2]] or [b""]) | st.binary(max_size=200))
    def check(data):
        feed(TARGETS[name], data)

    check()
