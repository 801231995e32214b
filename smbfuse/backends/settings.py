"""The mount options that the back ends act on, after the command line has parsed them.

The classes are frozen, so one instance can be shared by all the connections of a mount. A router
makes the settings for each further share with `dataclasses.replace`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.link import LinkSettings
from smbfuse.backends.recovery.logins import LoginHistory
from smbfuse.backends.recovery.password_source import PasswordSource

if TYPE_CHECKING:
    import ninep


@dataclass(frozen=True)
class Login:
    """The credentials for an SMB server.

    An empty `user` logs in anonymously. Servers may turn a bad login into a guest's, which counts
    as a refusal unless `guest` is set.
    """

    user: str = ""
    password: str = field(default="", repr=False)
    domain: str = ""
    guest: bool = False
    second_password: str | None = field(default=None, repr=False)
    # A hint to add if the password is refused, when the way it was written looks like a mistake.
    suspicion: str = field(default="", compare=False)
    # Copies of this login share the history, since each wrong password brings a lockout nearer.
    history: LoginHistory = field(default_factory=LoginHistory, compare=False, repr=False)

    @property
    def passwords(self) -> list[str]:
        both = dict.fromkeys(self.history.source.newer or (self.password, self.second_password))
        return [each for each in both if each is not None]

    def trying(self, password: str) -> "Login":
        """Return the same login, with this one of its two passwords first."""
        if password == self.password:
            return self
        return replace(self, password=password, second_password=self.password)


@dataclass(frozen=True)
class SmbSettings:
    # With an empty share, all of the host's shares are mounted. With an empty host, the whole
    # network neighborhood is.
    host: str
    share: str = ""
    # The folder in the share that becomes the root, as the user spelled it.
    prefix: tuple[str, ...] = ()
    # `ip=`: dial this instead of resolving `host`.
    address: str | None = None
    # None tries 445, then 139.
    port: int | None = None
    wins: str | None = None
    login: Login = field(default_factory=Login)
    # For the neighborhood, by lower-case host name. Other hosts get guest access.
    host_logins: Mapping[str, Login] = field(default_factory=dict)
    # Dialect numbers to offer, such as 0x0311. Ignored with `smb1`.
    dialects: tuple[int, ...] = (0x0210, 0x0300, 0x0302, 0x0311)
    smb1: bool = False
    # False (`sec=ntlmv2`) logs in to SMB1 with bare NTLMv2 even where the server offers more.
    extended_security: bool = True
    kerberos: bool = False
    # `cruid=`: whose ticket cache to use.
    ticket_uid: int | None = None
    keytab: str | None = None
    # A session that can sign always does. This refuses one that cannot, such as a guest's.
    require_signing: bool = False
    seal: bool = False
    # The most connections that one session may use. 1 turns multichannel off.
    max_channels: int = 1
    read_size: int | None = None
    write_size: int | None = None
    leases: bool = True
    durable_milliseconds: int = 120_000
    # False (`nobrl`) sends no locks, not even the one that keeps different mounts' appends apart.
    locks: bool = True
    dfs: bool = True
    # The time of the snapshot to mount, in NT time.
    snapshot: int | None = None
    name_mapping: Literal["posix", "chars", "none"] = "posix"
    mfsymlinks: bool = True
    keeps_acls: bool = True
    # Whether to use the SMB 3.1.1 POSIX extensions.
    posix: bool = False
    # `writeback` sets this, as it must not forget a rename that a power cut could still undo.
    flushes_folders: bool = False
    link: LinkSettings = field(default_factory=LinkSettings)

    @property
    def identity(self) -> tuple[object, ...]:
        """Which tree this is, and whose view of it. Journals are named by it, so never
        change it."""
        login, port = self.login, self.port or 445
        return "smb", self.host.lower(), port, self.share.lower(), self.prefix, login.user.lower()


@dataclass(frozen=True)
class WritebackSettings:
    # `source` is as the user wrote it, for `status`. `identity` is the same for every way of
    # writing it.
    source: str
    identity: str
    mountpoint: str
    folder: str | None = None
    limit: int = 1 << 30
    # `writeback_force`: flush a journal although it was made for another tree.
    force: bool = False
    # `actimeo`: for how many seconds the server's word on a file may be believed.
    attr_lifetime: float = 1.0
    connectivity: Connectivity = field(default_factory=Connectivity, compare=False, repr=False)


@dataclass(frozen=True)
class DiskCacheSettings:
    # These mean the same as in `WritebackSettings`.
    source: str
    identity: str
    mountpoint: str
    folder: str | None = None
    # None lets the size of the disk decide.
    limit: int | None = None
    attr_lifetime: float = 1.0


@dataclass(frozen=True)
class NinepSettings:
    address: "ninep.Address"
    aname: str = ""
    uname: str = ""
    # True if the user did not choose `uname`, so that the user of a key in factotum may replace it.
    is_uname_default: bool = False
    # The numeric user to attach as, in .u and .L.
    attach_uid: int | None = None
    # `access=user`: on 9P2000.L, each local user gets an attach.
    attaches_users: bool = False
    # None negotiates a version with the server.
    version: Literal["9P2000", "9P2000.u", "9P2000.L"] | None = None
    msize: int | None = None
    # An append carries the file's length as its offset, in case the server ignores O_APPEND. This
    # is how many seconds old that length may be. It also limits the age of a pre-walked fid.
    length_lifetime: float = 1.0
    # None logs in if the server asks, preferring dp9ik.
    auth: Literal["dp9ik", "p9sk1", "munge", "none"] | None = None
    auth_domain: str | None = None
    auth_server: "ninep.Address | None" = None
    keys: tuple["ninep.Key", ...] = ()
    # This key is tried if the first one is refused.
    second_key: "ninep.Key | None" = None
    # If the first key is a password, this tells of changes to it.
    passwords: PasswordSource | None = field(default=None, compare=False, repr=False)
    # A hint to add if the password is refused, when the way it was written looks like a mistake.
    suspicion: str = ""
    # Asks for a password, given the user and the domain, if no key and no factotum will do. It
    # blocks, and returns None if there is no terminal.
    ask_password: Callable[[str, str], str | None] | None = None
    link: LinkSettings = field(default_factory=LinkSettings)

    @property
    def identity(self) -> tuple[object, ...]:
        """Which tree this is, and whose view of it. Journals are named by it, so never
        change it."""
        return "9p", str(self.address), self.aname.rstrip("/"), self.uname
