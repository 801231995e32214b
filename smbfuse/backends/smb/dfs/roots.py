"""Finds the servers of a namespace whose name is no share (MS-DFSC 3.1.4.1, 3.1.5.4.3)."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import trio

from smbfuse.backends.recovery.link import LoginRejected
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.errors import UnknownShare
from smbfuse.backends.smb.connection.connect import connect
from smbfuse.backends.tasks import plain_nursery
from smbfuse.discovery.controllers import find_controllers
from smbfuse.discovery.dial import DialError, dial, is_address
from smbfuse.smb.errors import ConnectionLost, SmbError
from smbfuse.smb.negotiate import CAP_DFS
from smbfuse.smb.referral import Referral, Target
from smbfuse.vfs.backend import MountError

RETRY_SECONDS = 5.0
_ANSWER_SECONDS = 5.0
_LOOKUP_SECONDS = 2.0
_MAX_CONTROLLERS_DIALED = 64
_MAX_CONTROLLERS_ASKED = 4
_DIAL_STAGGER = 0.1


class Roots:
    """The root targets of the namespace `//settings.host/settings.share`.

    We ask the host itself for them. If the host's name is that of a domain, we ask its controllers,
    since Kerberos knows no service by a domain's name.
    """

    def __init__(self, settings: SmbSettings, *, can_log_in: bool) -> None:
        self._settings = settings
        # The server that is asked first: the host if it took our login, or the last that answered.
        self._informant = settings.host if can_log_in else None
        self._targets: list[Target] = []
        self._expires = -math.inf

    async def find(self) -> bool:
        """Ask for the targets. Return False if there is no such namespace. Raises `MountError`."""
        referral = await self._ask_anyone()
        if referral is None:
            return False
        # Samba refers to itself by the name that it was asked about.
        asked_about = self._settings.host.lower()
        self._targets = [
            (self._informant or host if host.lower() == asked_about else host, *rest)
            for host, *rest in referral.targets
        ]
        self._expires = trio.current_time() + max(referral.lifetime, 1)
        return True

    async def targets(self) -> list[Target]:
        """Return the targets. If they have expired and no server answers, keep the old ones."""
        if trio.current_time() >= self._expires:
            self._expires = trio.current_time() + RETRY_SECONDS
            try:
                await self.find()
            except LoginRejected:
                # Trying it again could lock the account.
                self._expires = math.inf
            except MountError:
                pass
        return self._targets

    async def _ask_anyone(self) -> Referral | None:
        if self._informant:
            try:
                if referral := await self._ask(self._informant):
                    return referral
            except LoginRejected:
                raise
            except MountError:
                pass
        controllers = await find_controllers(self._settings.host)
        return await self._ask_controllers(controllers) if controllers else None

    async def _ask_controllers(self, controllers: list[str]) -> Referral:
        """Ask the controllers in the order in which they accept a connection.

        There is one login at a time, since each refusal brings a lockout of the account nearer.
        """
        domain, share = self._settings.host, self._settings.share
        failure = MountError(f"no controller of the domain {domain} answers; check the network")
        sender, answering = trio.open_memory_channel[str](math.inf)

        async def knock(controller: str) -> None:
            with contextlib.suppress(DialError):
                (await dial(controller, port=self._settings.port)).socket.close()
                sender.send_nowait(controller)

        async def knock_on_all() -> None:
            async with sender, trio.open_nursery() as knocking:
                for controller in controllers[:_MAX_CONTROLLERS_DIALED]:
                    knocking.start_soon(knock, controller)
                    await trio.sleep(_DIAL_STAGGER)

        asked = 0
        async with plain_nursery() as nursery:
            nursery.start_soon(knock_on_all)
            async for controller in answering:
                try:
                    if referral := await self._ask(controller):
                        self._informant = controller
                        nursery.cancel_scope.cancel()
                        return referral
                    failure = UnknownShare(f"the domain {domain} has no namespace named {share!r}")
                except LoginRejected:
                    raise
                except MountError as error:
                    failure = failure if isinstance(failure, UnknownShare) else error
                if (asked := asked + 1) == _MAX_CONTROLLERS_ASKED:
                    break
            nursery.cancel_scope.cancel()
        raise failure

    async def _ask(self, informant: str) -> Referral | None:
        settings = self._settings
        address = settings.address if informant == settings.host else None
        ipc = dataclasses.replace(settings, host=informant, share="IPC$", address=address)
        async with connect(ipc) as tree:
            if not tree.session.terms.capabilities & CAP_DFS:
                return None
            try:
                with trio.fail_after(_ANSWER_SECONDS):
                    return await tree.referral((settings.host, settings.share))
            except (trio.TooSlowError, ConnectionLost):
                raise MountError(f"{informant} did not say where the namespace is") from None
            except SmbError:
                return None


async def full_name(host: str, namespace_hosts: Sequence[str]) -> str:
    """Add the namespace's domain to a host name that does not resolve without it.

    Windows refers to servers by their short names, which only a domain's members can resolve.
    """
    domains = [name for name in namespace_hosts if "." in name and not is_address(name)]
    if domains and "." not in host and not await _resolves(host):
        for domain in domains:
            if await _resolves(f"{host}.{domain}"):
                return f"{host}.{domain}"
    return host


async def _resolves(name: str) -> bool:
    with trio.move_on_after(_LOOKUP_SECONDS), contextlib.suppress(OSError, ValueError):
        return bool(await trio.socket.getaddrinfo(name, None))
    return False
