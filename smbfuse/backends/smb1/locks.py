"""The byte-range locks of one open file. None waits on the server: waiters ask again."""

from collections.abc import Sequence

from smbfuse.backends.smb.common.lock_plan import CONFLICTS, Step, plan, subtract
from smbfuse.smb.errors import StatusError
from smbfuse.smb.smb1 import messages
from smbfuse.smb.smb1.header import Request
from smbfuse.smb.smb1.tree import Tree
from smbfuse.vfs.backend import FsError, Range


def _request(fid: int, step: Step) -> Request:
    start, end, exclusive = step.range
    if step.release:
        return messages.unlock(fid, start, end - start)
    return messages.lock(fid, start, end - start, exclusive)


async def take(tree: Tree, fid: int, step: Step) -> int:
    """One at a time: a server may put a refused lock off, and grant it after later steps."""
    return (await tree.connection.finish(tree.start(_request(fid, step))))[0].status


class Locks:
    """Its methods must run one at a time, and to their end."""

    def __init__(self) -> None:
        self.held: list[Range] = []
        self._wanted: Sequence[Range] = ()

    async def set(self, tree: Tree, fid: int, wanted: Sequence[Range]) -> None:
        steps = plan(self.held, wanted, self._wanted)
        statuses: list[int] = []
        try:
            batch = next(steps)
            while True:
                outcomes = [await take(tree, fid, step) for step in batch]
                statuses += outcomes
                batch = steps.send([not status for status in outcomes])
        except StopIteration:
            self._wanted = wanted
        except FsError:
            for status in statuses:
                if status and status not in CONFLICTS:
                    raise StatusError(status) from None
            raise

    async def retake(self, tree: Tree, fid: int) -> bool:
        """Lock on a new handle what the old one held."""
        ordered = sorted(self.held, key=lambda each: not each.exclusive)
        return not any([await take(tree, fid, Step(each)) for each in ordered])

    async def conflicts(self, tree: Tree, fid: int, wanted: Range) -> bool:
        """SMB cannot ask; it can only try. What we hold ourselves cannot be tried."""
        for part in subtract([wanted], self.held):
            if (status := await take(tree, fid, Step(part))) in CONFLICTS:
                return True
            if status := status or await take(tree, fid, Step(part, release=True)):
                raise StatusError(status)
        return False
