"""Work that belongs to the mount and to no request."""

import logging
from collections.abc import Awaitable, Callable
from typing import TypeVarTuple

import trio

from smbfuse.vfs.backend import FsError
from smbfuse.vfs.caller import CALLER

log = logging.getLogger(__name__)

Arguments = TypeVarTuple("Arguments")


class Background:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery

    def spawn(
        self, work: Callable[[*Arguments], Awaitable[object]], *arguments: *Arguments
    ) -> None:
        """Run `work` where no failure may end the mount."""
        self._nursery.start_soon(_logged, work, arguments, name="vfs")


async def _logged(
    work: Callable[[*Arguments], Awaitable[object]], arguments: tuple[*Arguments]
) -> None:
    CALLER.set(None)
    try:
        await work(*arguments)
    except FsError as error:
        log.debug("background work failed: %s", error)
    except Exception:
        log.exception("internal error in background work")
