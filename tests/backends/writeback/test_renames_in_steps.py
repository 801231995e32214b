"""On SMB1, a rename onto a file in another folder moves that aside first, and then removes it."""

import os
import time

from tests.support.sites import Site
from tests.support.tripwire import Tripwire, at_each_step


def test_a_crash_at_any_step_leaves_no_trace_of_the_replaced_file():
    def attempt(number):
        top, disk = mount.path / str(number), site.disk / str(number)
        (top / "from").mkdir(parents=True)
        (top / "from/new").write_bytes(b"new")
        (top / "f").write_bytes(b"old")
        assert mount.sync() == []
        with wire.trap("hold reply", number) as trap:
            (top / "from/new").rename(top / "f")
            is_cut = trap.sprung.wait(2)
            # The server gets a moment to carry the request out.
            time.sleep(0.1)
            mount.process.kill()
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
