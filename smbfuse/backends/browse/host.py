"""The back end for `//host`, which shows each of the host's disk shares as a folder."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import AsyncIterator, Sequence

import trio

from smbfuse.backends.browse.router import Router, is_valid, is_worth_asking
from smbfuse.backends.browse.shares import ListWithheld, list_shares
from smbfuse.backends.browse.single import open_share, share_capabilities
from smbfuse.backends.recovery.link import Unreachable
from smbfuse.backends.routing import Level
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.tasks import plain_nursery
from smbfuse.smb.rpc.types import ListedShare
from smbfuse.vfs.backend import Attr, Backend, MountError, Notices

log = logging.getLogger(__name__)

_LIST_LIFETIME = 10.0
_REDIAL_SECONDS = 0.5


class HostBackend(Router):
    _level = Level.SHARE

    def __init__(
        self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery, waits: bool
    ) -> None:
        super().__init__(nursery, settings.host, share_capabilities(settings))
        self._settings = settings
        self._notices = notices
        link = settings.link
        # How long the first use of a share waits for a server that does not answer.
        self._patience = 0.0 if not waits else math.inf if link.hard else link.timeout
        self._shares: dict[str, ListedShare] = {}
        self._listed_at = -math.inf
        self._is_withheld = False

    async def fetch_list(self) -> None:
        self._listed_at = trio.current_time()
        try:
            shares = await list_shares(self._settings)
        except ListWithheld as error:
            if not self._is_withheld:
                log.warning("%s", error)
            self._is_withheld = True
        else:
            self._shares = {share.name.lower(): share for share in shares if is_valid(share.name)}

    async def _names(self) -> Sequence[str]:
        if trio.current_time() > self._listed_at + _LIST_LIFETIME:
            try:
                await self.fetch_list()
            except MountError as error:
                log.warning("showing the old list of shares: %s", error)
        return [s.name for s in self._shares.values() if s.kind == "disk" and not s.hidden]

    async def _find(self, name: str) -> str | None:
        if share := self._shares.get(name.lower()):
            return share.name if share.kind == "disk" else None
        if not is_worth_asking(name):
            return None
        # A share that is not browseable is on no list.
        submount = self._submount(name)
        await submount.reach()
        return submount.name

    @contextlib.asynccontextmanager
    async def _connect(self, name: str) -> AsyncIterator[Backend]:
        settings = dataclasses.replace(self._settings, share=name, prefix=())
        deadline = trio.current_time() + self._patience
        async with contextlib.AsyncExitStack() as stack:
            while True:
                try:
                    share = await stack.enter_async_context(open_share(settings, self._notices))
                    break
                except Unreachable:
                    if trio.current_time() >= deadline:
                        raise
                await trio.sleep(_REDIAL_SECONDS)
            yield share

    def _folder(self, name: str) -> Attr:
        """A share that is connected is no longer `remote`, so that prefetch may enter it."""
        submount = self._connected(name)
        is_up = submount and submount.backend and submount.backend.status().connected
        return super()._folder(name)._replace(remote=not is_up)


@contextlib.asynccontextmanager
async def open_host(
    settings: SmbSettings, notices: Notices, *, waits: bool = False
) -> AsyncIterator[Backend]:
    """With `waits`, a share's first use waits for a server that is away, as any request would."""
    async with plain_nursery() as nursery:
        backend = HostBackend(settings, notices, nursery, waits)
        await backend.fetch_list()
        yield backend
        nursery.cancel_scope.cancel()
