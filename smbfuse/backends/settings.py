"""The mount options that the back ends act on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from smbfuse.backends.recovery.link import LinkSettings
from smbfuse.backends.recovery.logins import LoginHistory

if TYPE_CHECKING:
    import ninep


@dataclass(frozen=True)
class Login:
    """An empty user is an anonymous login; with `guest`, being made a guest is no error."""

    user: str = ""
    password: str = field(default="", repr=False)
    domain: str = ""
    guest: bool = False
    second_password: str | None = field(default=None, repr=False)
    # A likely cause of a refusal, from how the password was written.
    suspicion: str = field(default="", compare=False)
    # Copies of this login share the history, since each wrong password brings a lockout nearer.
    history: LoginHistory = field(default_factory=LoginHistory, compare=False, repr=False)

    @property
    def passwords(self) -> list[str]:
        both = dict.fromkeys((self.password, self.second_password))
        return [each for each in both if each is not None]

    def trying(self, password: str) -> "Login":
        """The same login, with this one of its two passwords first."""
        if password == self.password:
            return self
        return replace(self, password=password, second_password=self.password)


@dataclass(frozen=True)
class SmbSettings:
    # An empty share mounts all the host's shares; an empty host, the neighborhood.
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
    # Sessions that can sign always do. With this, one that cannot (a guest's) is refused.
    require_signing: bool = False
    seal: bool = False
    # 1 is no multichannel.
    max_channels: int = 1
    read_size: int | None = None
    write_size: int | None = None
    leases: bool = True
    durable_milliseconds: int = 120_000
    # False (`nobrl`) sends no lock, not even the one by which appends take turns.
    locks: bool = True
    dfs: bool = True
    # NT time.
    snapshot: int | None = None
    name_mapping: Literal["posix", "chars", "none"] = "posix"
    mfsymlinks: bool = True
    # The SMB 3.1.1 POSIX extensions.
    posix: bool = False
    # For `writeback`, which must not forget a rename that a power cut could still undo.
    flushes_folders: bool = False
    link: LinkSettings = field(default_factory=LinkSettings)

    @property
    def identity(self) -> tuple[object, ...]:
        """Which tree it is, and whose view of it. It names a journal, and so is a stored format."""
        login, port = self.login, self.port or 445
        return "smb", self.host.lower(), port, self.share.lower(), self.prefix, login.user.lower()


@dataclass(frozen=True)
class WritebackSettings:
    # As written, for `status`; and in a form that is the same for every way of writing it.
    source: str
    identity: str
    mountpoint: str
    folder: str | None = None
    limit: int = 1 << 30
    # `writeback_force`: deliver a journal although it was made for another tree.
    force: bool = False
    # `actimeo`: for how many seconds the server's word on a file may be believed.
    attr_lifetime: float = 1.0


@dataclass(frozen=True)
class NinepSettings:
    address: "ninep.Address"
    aname: str = ""
    uname: str = ""
    # Nobody chose `uname`, so the user of a key in factotum may take its place.
    is_uname_default: bool = False
    # The numeric user to attach as, in .u and .L.
    attach_uid: int | None = None
    # `access=user`: on 9P2000.L, each local user gets an attach.
    attaches_users: bool = False
    # None negotiates.
    version: Literal["9P2000", "9P2000.u", "9P2000.L"] | None = None
    msize: int | None = None
    # How old the length may be that goes with an append, for a server that ignores O_APPEND.
    length_lifetime: float = 1.0
    # None logs in if the server asks, preferring dp9ik.
    auth: Literal["dp9ik", "p9sk1", "munge", "none"] | None = None
    auth_domain: str | None = None
    auth_server: "ninep.Address | None" = None
    keys: tuple["ninep.Key", ...] = ()
    # Tried if a key is refused.
    second_key: "ninep.Key | None" = None
    # A likely cause of that, from how the password was written.
    suspicion: str = ""
    # Asks for a password, given the user and the domain, if no key and no factotum will do.
    # It blocks, and returns None without a terminal.
    ask_password: Callable[[str, str], str | None] | None = None
    link: LinkSettings = field(default_factory=LinkSettings)

    @property
    def identity(self) -> tuple[object, ...]:
        """As for SMB."""
        return "9p", str(self.address), self.aname.rstrip("/"), self.uname
