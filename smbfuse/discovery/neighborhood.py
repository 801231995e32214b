"""Asks every source at once, and keeps listening for announcements."""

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
    def __init__(self, wins: str | None) -> None:
        self.table = ServerTable()
        self.browser = BrowseClient(self.table, wins)

    async def survey(self) -> None:
        """Bring `directory` up to date."""
        with trio.move_on_after(SURVEY_SECONDS):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_logging_failure, self.browser.survey)
                nursery.start_soon(_logging_failure, lambda: mdns.survey(self.table))
                nursery.start_soon(_logging_failure, lambda: wsd.survey(self.table))


async def _logging_failure(survey: Callable[[], Awaitable[None]]) -> None:
    """One source's failure must end neither the others nor a mount with files in use."""
    try:
        await survey()
    except* Exception as group:
        log.warning("part of the neighborhood is missing: %r", group.exceptions[0])


@asynccontextmanager
async def open_neighborhood(wins: str | None = None) -> AsyncIterator[Neighborhood]:
    neighborhood = Neighborhood(wins)
    async with trio.open_nursery() as nursery:
        await nursery.start(neighborhood.browser.listen)
        yield neighborhood
        nursery.cancel_scope.cancel()
