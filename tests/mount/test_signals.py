"""A change that has been sent runs to its end, whatever becomes of its caller."""

import os
import signal
import time

import pytest

from tests.support.checks import contents
from tests.support.processes import wait_until
from tests.support.programs import OK
from tests.support.tripwire import STEPS, at_each_step

pytestmark = pytest.mark.on("samba", "smb1", "diod")

# Python calls write again after EINTR, as most programs do.
CALLS = {
    "append": ("os.write(log, b' more'); os.fsync(log)", {"log": b"first more", "a": b"a"}),
    "rename": ("os.rename('a', 'b')", {"log": b"first", "b": b"a"}),
}


@pytest.mark.parametrize(("call", "caught"), [("append", "SIGHUP"), ("rename", "SIGINT")])
def test_a_caught_signal_waits_for_the_outcome(place, programs, call, caught):
    (place.disk / "log").write_bytes(b"first")
    (place.disk / "a").write_bytes(b"a")
    code, expected = CALLS[call]
    wire, top = place.wired()
    user = programs(top)
    user.run(f"signal.signal(signal.{caught}, lambda *_: None)")
    user.run("log = os.open('log', os.O_WRONLY | os.O_APPEND)")
    with wire.trap("hold reply") as trap:
        assert user.runs_into(trap, code)
        user.process.send_signal(getattr(signal, caught))
        # Long enough that a short grace does not pass for waiting.
        user.is_done(1.4)
    assert (user.outcome(), contents(place.disk)) == (OK, expected)


@pytest.mark.parametrize(
    ("fate", "fatal"), [("hold reply", "SIGTERM"), ("hold request", "SIGKILL")]
)
def test_a_killed_rename_onto_an_open_file_is_whole_or_undone(place, programs, fate, fatal):
    for number in STEPS:
        (place.disk / str(number)).mkdir()
        for name, data in (("f", b"old"), ("new", b"new")):
            (place.disk / str(number) / name).write_bytes(data)
    wire, top = place.wired()

    def attempt(number):
        disk = place.disk / str(number)
        holder, mover = programs(top / disk.name), programs(top / disk.name)
        holder.run("file = os.open('f', os.O_RDONLY)")
        with wire.trap(fate, number) as trap:
            has_sprung = mover.runs_into(trap, "os.rename('new', 'f')")
            mover.process.send_signal(getattr(signal, fatal))
            mover.is_done(0.2)
        mover.process.wait(20)
        holder.run("assert os.read(file, 9) == b'old'; os.close(file)")
        ends = (["f"], ["f", "new"])
        try:
            wait_until(lambda: settled_names(disk) in ends, "the rename to end", 5)
        except TimeoutError:
            pytest.fail(f"step {number} left {contents(disk)}")
        assert contents(disk) in ({"f": b"new"}, {"f": b"old", "new": b"new"})
        return has_sprung

    at_each_step(attempt)


def settled_names(disk):
    """None while they change."""
    names = sorted(os.listdir(disk))
    time.sleep(0.1)
    return names if names == sorted(os.listdir(disk)) else None
