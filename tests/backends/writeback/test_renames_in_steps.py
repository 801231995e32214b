"""On SMB1, a rename onto a file in another folder moves that aside first, and then removes it."""

import os
import time

import pytest

from tests.support.sites import Site
from tests.support.tripwire import Tripwire, at_each_step


@pytest.mark.parametrize("fault", ["crash", "lost request"])
def test_a_fault_at_any_step_leaves_no_trace_of_the_replaced_file(fault):
    def attempt(number):
        top, disk = mount.path / str(number), site.disk / str(number)
        (top / "from").mkdir(parents=True)
        (top / "from/new").write_bytes(b"new")
        (top / "f").write_bytes(b"old")
        assert mount.sync() == []
        with wire.trap("hold reply" if fault == "crash" else "lose request", number) as trap:
            (top / "from/new").rename(top / "f")
            is_cut = trap.sprung.wait(2)
            if fault == "crash":
                # The server gets a moment to carry the request out.
                time.sleep(0.1)
                mount.process.kill()
        if fault == "crash":
            mount.kill_and_remount()
        assert sorted(os.listdir(top)) == ["f", "from"]
        assert mount.sync() == []
        assert sorted(os.listdir(disk)) == ["f", "from"]
        assert (disk / "f").read_bytes() == b"new"
        return is_cut

    with Site("smb1") as site:
        wire = site.enter_context(Tripwire(site))
        mount = site.mount("writeback", relay=wire)
        at_each_step(attempt)
