"""A DFS namespace: which share, on which server, holds each path (MS-DFSC 3.1)."""

import contextlib
import dataclasses
import errno
import logging
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from smbfuse.backends.link import LoginRejected
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.backend import ShareBackend
from smbfuse.backends.smb.connect import connect
from smbfuse.backends.smb.errors import UnknownShare
from smbfuse.backends.smb.names import NameMap
from smbfuse.backends.smb.share import Share, open_share
from smbfuse.smb import fsctl, messages
from smbfuse.smb.errors import SmbError
from smbfuse.smb.negotiate import CAP_DFS
from smbfuse.smb.referral import Referral, parse_referral, referral_input
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, MountError, Notices, Path

log = logging.getLogger(__name__)

MAX_HOPS = 8
MAX_SHARES = 256
_RETRY_SECONDS = 5.0

# A server, a share, and any folders, as the server spells them.
Target = tuple[str, ...]


@dataclass(eq=False)
class Junction:
    """The root, or a link: a folder that stands for any one of several targets."""

    targets: list[Target]
    expires: float
    # The link's share and its path there. The root has none.
    origin: tuple[Share, Path] | None = None
    current: Target | None = None
    # Each target has an id space and links of its own, so two links to one folder stay apart.
    places: dict[Target, "Place"] = field(default_factory=dict)


@dataclass(eq=False)
class Place:
    backend: ShareBackend
    base: Path
    # By their whole path in the share, in lower case.
    links: dict[Path, Junction] = field(default_factory=dict)


class Spot(NamedTuple):
    """Where a path has led. `path` is from the root of the place's share."""

    place: Place
    path: Path
    # Other targets could serve it too.
    replicated: bool


def _folded(path: Path) -> Path:
    return tuple(name.lower() for name in path)


async def _ask_referral(ipc: Tree, names: Target) -> Referral:
    path = "\\" + "\\".join(names)
    return parse_referral(await ipc.control(fsctl.DFS_GET_REFERRALS, referral_input(path)), path)


class Namespace:
    root: Junction

    def __init__(self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery) -> None:
        self._settings = settings
        self._notices = notices
        self._nursery = nursery
        self._names = NameMap(settings.name_mapping)
        self.shares: dict[Target, Share] = {}
        self._dialing: dict[Target, trio.Lock] = {}
        self._failures: dict[Target, tuple[float, MountError]] = {}
        self._id_spaces = 0

    async def enter(self, prefix: Path) -> ShareBackend | None:
        """Connect. Returns a plain back end if the share has nothing to do with DFS."""
        own = (self._settings.host, self._settings.share)
        self.root = Junction([own], math.inf)
        try:
            share = await self._share(own)
        except UnknownShare:
            if not self._settings.dfs or not (referral := await self._root_referral(own)):
                raise
            self.root = Junction(referral.targets, trio.current_time() + referral.lifetime)
            await self._choose(self.root)
            return None
        return None if share.tree.dfs_root else ShareBackend(share, prefix)

    async def resolve(self, path: Path) -> Spot:
        """Follow the links that are known."""
        junction, replicated = self.root, False
        await self._refresh(junction)
        for _ in range(MAX_HOPS):
            try:
                place = await self._choose(junction)
            except MountError as error:
                code = errno.EACCES if isinstance(error, LoginRejected) else errno.EHOSTUNREACH
                raise FsError(code, f"no DFS target can be used: {error}") from None
            replicated |= len(junction.targets) > 1
            path = place.base + path
            folded = _folded(path) if place.links else ()
            depth = next((n for n in range(len(folded) + 1) if folded[:n] in place.links), None)
            if depth is None:
                return Spot(place, path, replicated)
            junction = place.links[folded[:depth]]
            if not await self._refresh(junction):
                place.links.pop(folded[:depth], None)
                return Spot(place, path, replicated)
            path = path[depth:]
        raise FsError(errno.ELOOP, "DFS referrals go round in circles")

    async def learn(self, spot: Spot) -> Path:
        """Ask for the link that covers `spot`, and return its path."""
        share = spot.place.backend.share
        referral = await self._link_referral(share, spot.path)
        link = spot.path[: referral.consumed - 2]
        expires = trio.current_time() + max(referral.lifetime, 1)
        spot.place.links.setdefault(
            _folded(link), Junction(referral.targets, expires, (share, link))
        )
        return link

    async def _link_referral(self, share: Share, path: Path) -> Referral:
        names = (share.settings.host, share.settings.share, *map(self._names.to_remote, path))

        async def request(tree: Tree) -> Referral:
            ipc = await Tree.connect(tree.session, "IPC$")
            try:
                return await _ask_referral(ipc, names)
            finally:
                ipc.post(messages.TREE_DISCONNECT)

        return await share.call(request)

    async def _root_referral(self, root: Target) -> Referral | None:
        """A domain's namespace is no share: its controllers only say where it is."""
        with contextlib.suppress(MountError, SmbError):
            async with connect(self._settings_for((root[0], "IPC$"))) as ipc:
                if ipc.session.terms.capabilities & CAP_DFS:
                    with trio.move_on_after(_RETRY_SECONDS):
                        return await _ask_referral(ipc, root[:2])
        return None

    async def _refresh(self, junction: Junction) -> bool:
        """False if it is a link no more. If nobody answers, the old targets are the best guess."""
        if trio.current_time() < junction.expires:
            return True
        junction.expires = trio.current_time() + _RETRY_SECONDS
        referral = None
        if junction.origin is None:
            referral = await self._root_referral((self._settings.host, self._settings.share))
        elif junction.origin[0].link.session:
            try:
                referral = await self._link_referral(*junction.origin)
            except FsError as error:
                if error.code == errno.ENOENT:
                    return False
        if referral:
            junction.targets = referral.targets
            junction.expires = trio.current_time() + max(referral.lifetime, 1)
        return True

    async def _choose(self, junction: Junction) -> Place:
        """The target in use while it works, or else the first that does."""
        current = junction.current if junction.current in junction.targets else None
        if current and junction.places[current].backend.share.link.session:
            return junction.places[current]
        waiting, failure = current, None
        for target in junction.targets:
            try:
                share = await self._share(target)
            except MountError as error:
                failure = failure or error
                continue
            if target not in junction.places:
                base = tuple(map(self._names.to_local, target[2:]))
                junction.places[target] = Place(ShareBackend(share, (), self._id_spaces), base)
                self._id_spaces += 1
            if share.link.session:
                if junction.current not in (None, target):
                    log.warning("DFS: now using //%s", "/".join(target))
                    self._notices.reconnected()
                junction.current = target
                return junction.places[target]
            waiting = waiting or target
        if waiting:
            return junction.places[waiting]
        assert failure
        raise failure

    def _settings_for(self, target: Target) -> SmbSettings:
        """The login, and every demand for signing and encryption, carry over."""
        settings = self._settings
        address = settings.address if target[0].lower() == settings.host.lower() else None
        return dataclasses.replace(settings, host=target[0], share=target[1], address=address)

    async def _share(self, target: Target) -> Share:
        key = (target[0].lower(), target[1].lower())
        if key in self.shares:
            return self.shares[key]
        if key not in self._dialing and len(self._dialing) >= MAX_SHARES:
            raise MountError(f"the namespace spans more than {MAX_SHARES} shares")
        async with self._dialing.setdefault(key, trio.Lock()):
            for known in (key[:1], key):
                until, failure = self._failures.get(known, (-math.inf, None))
                if failure and trio.current_time() < until:
                    raise type(failure)(*failure.args)
            if key not in self.shares:
                try:
                    self.shares[key] = await self._nursery.start(self._serve, target)
                except LoginRejected as error:
                    self._failures[key[:1]] = (math.inf, error)
                    raise
                except MountError as error:
                    self._failures[key] = (trio.current_time() + _RETRY_SECONDS, error)
                    raise
            return self.shares[key]

    async def _serve(self, target: Target, task_status: trio.TaskStatus[Share]) -> None:
        async with open_share(self._settings_for(target), self._notices) as share:
            task_status.started(share)
            await trio.sleep_forever()
