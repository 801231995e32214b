"""Work that belongs to the mount and to no request."""

import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, TypeVarTuple

import trio

from smbfuse.vfs.backend import FsError
from smbfuse.vfs.caller import CALLER

log = logging.getLogger(__name__)

Arguments = TypeVarTuple("Arguments")


class Background:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._due: deque[tuple[Callable[..., Awaitable[object]], tuple[Any, ...]]] = deque()

    def spawn(
        self, work: Callable[[*Arguments], Awaitable[object]], *arguments: *Arguments
    ) -> None:
        """Run `work` where no failure may end the mount. Works begin in the order given."""
        self._nursery.start_soon(self._run_next, name="vfs")
        self._due.append((work, arguments))

    async def _run_next(self) -> None:
        work, arguments = self._due.popleft()
        CALLER.set(None)
        try:
            await work(*arguments)
        except FsError as error:
            log.debug("background work failed: %s", error)
        except Exception:
            log.exception("internal error in background work")
