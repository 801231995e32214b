"""Asks every source at once, and keeps listening for announcements."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from smbfuse.discovery import mdns, wsd
from smbfuse.discovery.browse_service import BrowseClient
from smbfuse.discovery.directory import Directory

SURVEY_SECONDS = 2.2


class Neighborhood:
    def __init__(self, wins: str | None) -> None:
        self.directory = Directory()
        self.browser = BrowseClient(self.directory, wins)

    async def survey(self) -> None:
        """Bring `directory` up to date."""
        with trio.move_on_after(SURVEY_SECONDS):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.browser.survey)
                nursery.start_soon(mdns.survey, self.directory)
                nursery.start_soon(wsd.survey, self.directory)


@asynccontextmanager
async def open_neighborhood(wins: str | None = None) -> AsyncIterator[Neighborhood]:
    neighborhood = Neighborhood(wins)
    async with trio.open_nursery() as nursery:
        await nursery.start(neighborhood.browser.listen)
        yield neighborhood
        nursery.cancel_scope.cancel()
