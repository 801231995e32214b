"""Lists the SMB servers on the local network, for `smbfuse browse` and for a mount of `//`.

No one protocol finds every server, so a survey runs the NetBIOS browse service, mDNS and
WS-Discovery side by side, and they all fill one `ServerTable`. None of them can tell when the last
server has answered, so a survey simply ends after a fixed time.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from smbfuse.discovery import mdns, wsd
from smbfuse.discovery.browse_service import BrowseClient
from smbfuse.discovery.server_table import ServerTable

log = logging.getLogger(__name__)

SURVEY_SECONDS = 2.2


class Neighborhood:
    """The servers that are known so far (`table`), and the means to look for more."""

    def __init__(self, wins: str | None) -> None:
        self.table = ServerTable()
        self.browser = BrowseClient(self.table, wins)

    async def survey(self) -> None:
        """Ask all sources, and add what they report within `SURVEY_SECONDS` to `table`."""
        with trio.move_on_after(SURVEY_SECONDS):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_logging_failure, self.browser.survey)
                nursery.start_soon(_logging_failure, lambda: mdns.survey(self.table))
                nursery.start_soon(_logging_failure, lambda: wsd.survey(self.table))


async def _logging_failure(survey: Callable[[], Awaitable[None]]) -> None:
    """Run one source's survey, and only log it if that fails.

    An exception would otherwise cancel the other sources, and end a mount that has files in use.
    """
    try:
        await survey()
    except* Exception as group:
        log.warning("part of the neighborhood is missing: %r", group.exceptions[0])


@asynccontextmanager
async def open_neighborhood(wins: str | None = None) -> AsyncIterator[Neighborhood]:
    """Yield a `Neighborhood` whose table also takes in announcements between surveys."""
    neighborhood = Neighborhood(wins)
    async with trio.open_nursery() as nursery:
        await nursery.start(neighborhood.browser.listen)
        yield neighborhood
        nursery.cancel_scope.cancel()
