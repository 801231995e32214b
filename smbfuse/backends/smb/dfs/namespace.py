"""A DFS namespace: which share, on which server, holds each path (MS-DFSC 3.1)."""

import dataclasses
import errno
import logging
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from smbfuse.backends.recovery.link import LoginRejected
from smbfuse.backends.routing import Level, UniqueIds
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.backend import ShareBackend
from smbfuse.backends.smb.common.errors import AccessRefused, UnknownShare
from smbfuse.backends.smb.common.names import NameMap
from smbfuse.backends.smb.connection.share import Share, open_share
from smbfuse.backends.smb.dfs.roots import RETRY_SECONDS, Roots, full_name
from smbfuse.backends.smb.posix_backend import backend_for
from smbfuse.smb.referral import Referral, Target
from smbfuse.vfs.backend import Backend, FsError, MountError, Notices, Path

log = logging.getLogger(__name__)

MAX_HOPS = 8
MAX_SHARES = 256
_CIRCLES = "DFS referrals go round in circles"


class _Circular(MountError):
    """A namespace's root is referred back to that namespace."""


@dataclass(eq=False)
class Junction:
    """The root of the namespace, or a link: a folder that stands for any one of its targets."""

    targets: list[Target]
    expires: float = math.inf
    # The link's share and its path there. The root has none.
    origin: tuple[Share, Path] | None = None
    current: Target | None = None
    # Each target has an id space and links of its own, so two links to one folder stay apart.
    opened: dict[Target, "OpenTarget"] = field(default_factory=dict)
    # For a target that is no share but a namespace, the same folder on that one's servers.
    inner: dict[Target, "Junction"] = field(default_factory=dict)

    @property
    def is_replicated(self) -> bool:
        return len(self.targets) > 1 or any(each.is_replicated for each in self.inner.values())


@dataclass(eq=False)
class OpenTarget:
    """A target that is in use: the folder `base` of a connected share."""

    share: Share
    # It takes paths from the root of the share, and not from `base`.
    backend: Backend
    base: Path
    # The links that are known beneath it, by their whole path in the share, in lower case.
    links: dict[Path, Junction] = field(default_factory=dict)


class Location(NamedTuple):
    """Where a path has led. `path` is from the root of the target's share."""

    target: OpenTarget
    path: Path
    # Whether other targets could serve the same path.
    replicated: bool


def _folded(path: Path) -> Path:
    return tuple(name.lower() for name in path)


class Namespace:
    root: Junction

    def __init__(self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery) -> None:
        self._settings = settings
        self._notices = notices
        self._nursery = nursery
        self._names = NameMap(settings.name_mapping)
        self.shares: dict[Target, Share] = {}
        self._roots: dict[Target, Roots] = {}
        self._dialing: dict[Target, trio.Lock] = {}
        self._failures: dict[Target, tuple[float, MountError]] = {}
        self._id_spaces = 0

    async def enter(self, prefix: Path) -> ShareBackend | None:
        """Connect to the root. Return a plain back end if the share has nothing to do with DFS."""
        own = (self._settings.host, self._settings.share)
        self.root = Junction([own])
        reached = await self._reach(own)
        if isinstance(reached, Share) and not reached.tree.dfs_root:
            return backend_for(reached, prefix)
        await self._choose(self.root, [])
        return None

    async def resolve(self, path: Path) -> Location:
        """Follow the links that are known, connecting to their targets on the way."""
        junction, replicated = self.root, False
        for _ in range(MAX_HOPS):
            try:
                opened = await self._choose(junction, [])
            except _Circular:
                break
            except MountError as error:
                code = errno.EACCES if isinstance(error, LoginRejected) else errno.EHOSTUNREACH
                raise FsError(code, f"no DFS target can be used: {error}") from None
            replicated |= junction.is_replicated
            path = opened.base + path
            folded = _folded(path) if opened.links else ()
            depth = next((n for n in range(len(folded) + 1) if folded[:n] in opened.links), None)
            if depth is None:
                return Location(opened, path, replicated)
            junction = opened.links[folded[:depth]]
            if not await self._refresh(junction):
                opened.links.pop(folded[:depth], None)
                return Location(opened, path, replicated)
            path = path[depth:]
        raise FsError(errno.ELOOP, _CIRCLES)

    async def learn(self, location: Location) -> Path:
        """Ask for the link that covers `location`, and return its path."""
        share = location.target.share
        referral = await self._link_referral(share, location.path)
        link = location.path[: referral.consumed - 2]
        expires = trio.current_time() + max(referral.lifetime, 1)
        location.target.links.setdefault(
            _folded(link), Junction(referral.targets, expires, (share, link))
        )
        return link

    async def _link_referral(self, share: Share, path: Path) -> Referral:
        names = (share.settings.host, share.settings.share, *map(self._names.to_remote, path))
        return await share.call(lambda tree: tree.referral(names))

    async def _refresh(self, junction: Junction) -> bool:
        """Renew a referral that has expired. Return False if the folder is no longer a link.

        If no server answers, the old targets are the best guess.
        """
        if junction.origin is None or trio.current_time() < junction.expires:
            return True
        junction.expires = trio.current_time() + RETRY_SECONDS
        share, link = junction.origin
        if not share.link.session:
            return True
        try:
            referral = await self._link_referral(share, link)
        except FsError as error:
            return error.code != errno.ENOENT
        if referral.consumed - 2 != len(link):
            return False
        junction.targets = referral.targets
        junction.expires = trio.current_time() + max(referral.lifetime, 1)
        return True

    async def _choose(self, junction: Junction, entered: list[Roots]) -> OpenTarget:
        """Keep to the target in use while it is connected, or else take the first that is.

        If none is, return one that is reconnecting, so that the request waits for it.
        """
        waiting, failure = None, None
        for target in sorted(junction.targets, key=lambda each: each != junction.current):
            try:
                opened = await self._open_target(junction, target, entered)
            except MountError as error:
                failure = failure or error
                continue
            if opened.share.link.session:
                if junction.current not in (None, target):
                    log.warning("DFS: now using //%s", "/".join(target))
                    self._notices.reconnected()
                junction.current = target
                return opened
            waiting = waiting or opened
        if waiting:
            return waiting
        raise failure or MountError("the namespace offers no server to this machine's site")

    async def _open_target(
        self, junction: Junction, target: Target, entered: list[Roots]
    ) -> OpenTarget:
        """Connect to a target, which may itself be a namespace (MS-DFSC 3.1.5.4.5).

        `entered` gathers the namespaces on the way, by which a circle is noticed.
        """
        if target in junction.opened:
            return junction.opened[target]
        reached = await self._reach(target)
        if isinstance(reached, Roots):
            if reached in entered or len(entered) >= MAX_HOPS:
                raise _Circular(_CIRCLES)
            entered.append(reached)
            inner = junction.inner.setdefault(target, Junction([]))
            inner.targets = [root + target[2:] for root in await reached.targets()]
            return await self._choose(inner, entered)
        if target not in junction.opened:
            base = tuple(map(self._names.to_local, target[2:]))
            backend = UniqueIds(backend_for(reached, ()), Level.DFS_TARGET, self._id_spaces)
            junction.opened[target] = OpenTarget(reached, backend, base)
            self._id_spaces += 1
        return junction.opened[target]

    async def _settings_for(self, target: Target) -> SmbSettings:
        """A target gets the mount's login, and all its demands for signing and encryption."""
        settings = self._settings
        if target[0].lower() == settings.host.lower():
            return dataclasses.replace(settings, host=target[0], share=target[1])
        hosts = dict.fromkeys((settings.host.lower(), *(host for host, _ in self._roots)))
        host = await full_name(target[0], list(hosts))
        return dataclasses.replace(settings, host=host, share=target[1], address=None)

    async def _reach(self, target: Target) -> Share | Roots:
        """Return the target's share, or its `Roots` if its name is that of a namespace."""
        key = (target[0].lower(), target[1].lower())
        if reached := self.shares.get(key) or self._roots.get(key):
            return reached
        if key not in self._dialing and len(self._dialing) >= MAX_SHARES:
            raise MountError(f"the namespace spans more than {MAX_SHARES} shares")
        async with self._dialing.setdefault(key, trio.Lock()):
            for known in (key[:1], key):
                until, failure = self._failures.get(known, (-math.inf, None))
                if failure and trio.current_time() < until:
                    raise type(failure)(*failure.args)
            if key not in self.shares and key not in self._roots:
                try:
                    await self._dial(key, await self._settings_for(target))
                except LoginRejected as error:
                    self._failures[key[:1]] = (math.inf, error)
                    raise
                except MountError as error:
                    self._failures[key] = (trio.current_time() + RETRY_SECONDS, error)
                    raise
            return self.shares.get(key) or self._roots[key]

    async def _dial(self, key: Target, settings: SmbSettings) -> None:
        try:
            self.shares[key] = await self._nursery.start(self._serve, settings)
        except (LoginRejected, AccessRefused):
            raise
        except MountError as error:
            roots = Roots(settings, can_log_in=isinstance(error, UnknownShare))
            if not (settings.dfs and await roots.find()):
                raise
            self._roots[key] = roots

    async def _serve(self, settings: SmbSettings, task_status: trio.TaskStatus[Share]) -> None:
        async with open_share(settings, self._notices) as share:
            task_status.started(share)
            await trio.sleep_forever()
