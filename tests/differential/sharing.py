"""The table of access against share modes, with a second SMB client."""

import contextlib
import os

from hypothesis import strategies as st
from hypothesis.stateful import rule
from smbprotocol.exceptions import SharingViolation

from tests.differential.common import Tester, outcome
from tests.support.processes import wait_until
from tests.support.smb_peer import READ, WRITE

FLAGS = {READ: os.O_RDONLY, WRITE: os.O_WRONLY, READ | WRITE: os.O_RDWR}
CASE = {
    "ours": st.sampled_from(list(FLAGS)),
    "theirs": st.integers(1, 7),
    "sharing": st.integers(0, 7),
}


class Sharing(Tester):
    """We share everything, so an open fails exactly when they do not share what we ask for.

    `root` is the root of the share to which `peer` is connected.
    """

    def __init__(self, root, peer):
        super().__init__(root)
        self.peer, self.path, self.remote = peer, self.mounted / "f", f"{self.mounted.name}/f"
        self.path.write_text("data")

    def admitted(self, stack, theirs, sharing):
        try:
            return bool(stack.enter_context(self.peer.open(self.remote, theirs, sharing)))
        except SharingViolation:
            return False

    def wait_for_admission(self, stack, theirs, sharing):
        # The kernel tells of a close only after the call has returned.
        wait_until(lambda: self.admitted(stack, theirs, sharing), "the other client's open", 10)

    @rule(**CASE)
    def they_open_first(self, ours, theirs, sharing):
        with contextlib.ExitStack() as stack:
            self.wait_for_admission(stack, theirs, sharing)
            result = outcome(lambda: os.close(os.open(self.path, FLAGS[ours])))
        assert result == ("EBUSY" if ours & ~sharing else None)

    @rule(**CASE)
    def we_open_first(self, ours, theirs, sharing):
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, os.open(self.path, FLAGS[ours]))
            if ours & ~sharing:
                assert not self.admitted(stack, theirs, sharing)
            else:
                self.wait_for_admission(stack, theirs, sharing)
