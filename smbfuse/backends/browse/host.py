"""All the disk shares of one host, each as a folder."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import AsyncIterator, Sequence

import trio

from smbfuse.backends.browse.router import Router, is_valid, is_worth_asking
from smbfuse.backends.browse.shares import ListWithheld, list_shares
from smbfuse.backends.browse.single import open_share
from smbfuse.backends.recovery.link import LoginRejected, Unreachable
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.tasks import plain_nursery
from smbfuse.smb.rpc.types import Share
from smbfuse.vfs.backend import Attr, Backend, MountError, Notices

log = logging.getLogger(__name__)

_LIST_LIFETIME = 10.0
_REDIAL_SECONDS = 0.5


class HostBackend(Router):
    def __init__(
        self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery, waits: bool
    ) -> None:
        super().__init__(nursery, settings.host)
        self._settings = settings
        self._notices = notices
        link = settings.link
        self._patience = 0.0 if not waits else math.inf if link.hard else link.timeout
        self._shares: dict[str, Share] = {}
        self._listed_at = -math.inf
        self._is_withheld = False
        self._rejection: LoginRejected | None = None

    async def fetch_list(self) -> None:
        self._listed_at = trio.current_time()
        try:
            async with self._logging_in():
                shares = await list_shares(self._settings)
        except ListWithheld as error:
            if not self._is_withheld:
                log.warning("%s", error)
            self._is_withheld = True
        else:
            self._shares = {share.name.lower(): share for share in shares if is_valid(share.name)}

    @contextlib.asynccontextmanager
    async def _logging_in(self) -> AsyncIterator[None]:
        """A rejected password is not tried on each further share: that would lock the account."""
        if self._rejection:
            raise LoginRejected(str(self._rejection))
        try:
            yield
        except LoginRejected as error:
            self._rejection = error
            raise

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
        graft = self._graft(name)
        await graft.reach()
        return graft.name

    @contextlib.asynccontextmanager
    async def _connect(self, name: str) -> AsyncIterator[Backend]:
        settings = dataclasses.replace(self._settings, share=name, prefix=())
        deadline = trio.current_time() + self._patience
        async with contextlib.AsyncExitStack() as stack:
            while True:
                try:
                    async with self._logging_in():
                        share = await stack.enter_async_context(open_share(settings, self._notices))
                    break
                except Unreachable:
                    if trio.current_time() >= deadline:
                        raise
                await trio.sleep(_REDIAL_SECONDS)
            yield share

    def _folder(self, name: str) -> Attr:
        """Prefetch may enter a share that is in use."""
        graft = self._connected(name)
        is_up = graft and graft.backend and graft.backend.status().connected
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
