"""The lock planner against a model of an SMB server's rules."""

import errno

from hypothesis import given, settings
from hypothesis import strategies as st

from smbfuse.backends.smb.common.lock_plan import overlaps, plan
from smbfuse.vfs.backend import FsError, LockLost, Range

pictures = st.text(".sX", min_size=8, max_size=8)


def ranges(picture):
    found = []
    for byte, kind in enumerate(picture):
        if kind == ".":
            continue
        if byte and picture[byte - 1] == kind:
            found[-1] = found[-1]._replace(end=byte + 1)
        else:
            found.append(Range(byte, byte + 1, kind == "X"))
    return found


def draw(locks):
    """`!` is a byte that is held both ways, to which not even its holder may write."""
    kinds = [{lock.exclusive for lock in locks if lock.start <= at < lock.end} for at in range(8)]
    return "".join("!" if len(kind) == 2 else ".sX"[len(kind) + any(kind)] for kind in kinds)


def serve(step, ours, theirs, beneath):
    """`beneath` is the picture that POSIX locks give, as on ksmbd."""
    lock = step.range
    if step.release:
        ours.remove(max(each for each in ours if each[:2] == lock[:2]))
        beneath[lock.start : lock.end] = "." * (lock.end - lock.start)
        return True
    blockers = ours + theirs if lock.exclusive else [each for each in theirs if each.exclusive]
    if overlaps(lock, blockers):
        return False
    ours.append(lock)
    beneath[lock.start : lock.end] = "sX"[lock.exclusive] * (lock.end - lock.start)
    return True


def follow(steps, ours, theirs, beneath, between, stops_at_refusal):
    outcomes = None
    for _ in range(200):
        try:
            batch = steps.send(outcomes)
        except StopIteration:
            return
        outcomes = []
        for step in batch:
            is_skipped = stops_at_refusal and not all(outcomes)
            outcomes.append(not is_skipped and serve(step, ours, theirs, beneath))
        between()
    raise AssertionError("the plan does not end")


@settings(max_examples=800)
@given(st.lists(st.tuples(pictures, pictures), max_size=12), st.booleans())
def test_the_server_ends_up_with_exactly_what_is_wanted(rounds, stops_at_refusal):
    held, ours, before = [], [], "." * 8
    beneath = list(before)
    for wanted, rival in rounds:
        rival = "".join(
            their if mine == "." or mine == their == "s" else "."
            for mine, their in zip(before, rival, strict=True)
        )
        clash = any("X" in pair and "." not in pair for pair in zip(wanted, rival, strict=True))

        def nothing_let_go(before=before, wanted=wanted):
            for old, new, now in zip(before, wanted, draw(ours), strict=True):
                # A single byte cannot be taken back in the round trip that tries to upgrade it.
                assert "." in (old, new) or now != "." or (old, new) == ("s", "X")

        try:
            steps = plan(held, ranges(wanted), ranges(before))
            follow(steps, ours, ranges(rival), beneath, nothing_let_go, stops_at_refusal)
        except FsError as error:
            assert (type(error), error.code, clash) == (FsError, errno.EAGAIN, True)
        else:
            assert not clash
            before = wanted
        assert draw(ours) == "".join(beneath) == before
        assert len(ours) <= 32
        assert sorted(held) == sorted(ours)


def test_a_byte_taken_in_the_gap_is_reported():
    held = [Range(0, 4, True)]
    steps = plan(held, [Range(0, 2, True)], list(held))
    assert [step.release for step in next(steps)] == [True, False]
    try:
        steps.send([True, False])
    except LockLost:
        assert held == []
    else:
        raise AssertionError("the loss went unnoticed")
