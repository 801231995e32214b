"""Runs the tasks that belong to the mount and not to any request, such as write-behind."""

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
        """Run `work` in a task of its own. If it fails, that is logged and the mount goes on.

        Trio starts a batch of tasks in any order. So each task takes the oldest work from a queue,
        which makes the works begin in the order in which they were spawned.
        """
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
