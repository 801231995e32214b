from hypothesis import given
from hypothesis import strategies as st

from smbfuse.vfs.backend import Range
from smbfuse.vfs.locks.ranges import LockTable

steps = st.tuples(
    st.sampled_from("abc"),
    st.integers(0, 12),
    st.integers(1, 8),
    st.sampled_from([None, False, True]),
)


@given(st.lists(steps, max_size=25))
def test_the_table_agrees_with_a_model_of_single_bytes(script):
    table, model = LockTable(), {}
    for owner, start, length, exclusive in script:
        span = range(start, start + length)
        if exclusive is None:
            table.unlock(owner, span.start, span.stop)
            model = {
                key: kind for key, kind in model.items() if key[0] != owner or key[1] not in span
            }
        else:
            wanted = Range(span.start, span.stop, exclusive)
            blocked = any(
                other != owner and byte in span and (kind or exclusive)
                for (other, byte), kind in model.items()
            )
            assert (table.conflict(owner, wanted) is not None) == blocked
            if not blocked:
                promised = table.combined_with(owner, wanted)
                table.lock(owner, wanted)
                assert table.combined() == promised
                model |= {(owner, byte): exclusive for byte in span}
        held = [
            (at, lock.exclusive) for lock in table.combined() for at in range(lock.start, lock.end)
        ]
        assert held == sorted({(byte, kind) for (_, byte), kind in model.items()})
