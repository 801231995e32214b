"""Takes and tests the byte-range locks of one SMB1 file.

smb/common/lock_plan.py decides which requests to send. No request waits on the server, so a program
that blocks on a lock polls for it.
"""

from collections.abc import Sequence

from smbfuse.backends.smb.common.lock_plan import (
    CONFLICTS,
    Step,
    follow,
    plan,
    steps_to_retake,
    subtract,
)
from smbfuse.smb.errors import StatusError
from smbfuse.smb.smb1 import messages
from smbfuse.smb.smb1.header import SmbRequest
from smbfuse.smb.smb1.tree import Tree
from smbfuse.vfs.backend import Range


def _request(fid: int, step: Step) -> SmbRequest:
    start, end, exclusive = step.range
    if step.release:
        return messages.unlock(fid, start, end - start)
    return messages.lock(fid, start, end - start, exclusive)


async def take(tree: Tree, fid: int, step: Step) -> int:
    """Send one step and return its status.

    Steps are never pipelined, because a server may put off a refused lock and grant it after later
    ones.
    """
    return (await tree.connection.finish(tree.start(_request(fid, step))))[0].status


class Locks:
    """The caller must run these methods one at a time, and must not cancel them."""

    def __init__(self) -> None:
        self.held: list[Range] = []
        self._wanted: Sequence[Range] = ()

    async def set(self, tree: Tree, fid: int, wanted: Sequence[Range]) -> None:
        async def send(steps: list[Step]) -> list[int]:
            return [await take(tree, fid, step) for step in steps]

        await follow(plan(self.held, wanted, self._wanted), send)
        self._wanted = wanted

    async def retake(self, tree: Tree, fid: int) -> bool:
        return not any([await take(tree, fid, step) for step in steps_to_retake(self.held)])

    def interrupt(self) -> None:
        """There is nothing to cancel, since no request waits on the server."""

    async def conflicts(self, tree: Tree, fid: int, wanted: Range) -> bool:
        """Whether another client holds part of `wanted`. SMB cannot ask, so this locks and unlocks.

        Bytes that we hold ourselves cannot be tried in that way, and are skipped.
        """
        for part in subtract([wanted], self.held):
            if (status := await take(tree, fid, Step(part))) in CONFLICTS:
                return True
            if status := status or await take(tree, fid, Step(part, release=True)):
                raise StatusError(status)
        return False
