"""The credentials for logging in to a Plan 9 server."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Key:
    """A user's password, or the key derived from it.

    `protocol` ("dp9ik" or "p9sk1") and `domain` restrict the logins for which it is used. None
    means any.
    """

    user: str
    password: str | None = field(default=None, repr=False)
    # The derived key, as factotum's `!hex=` gives it. It takes precedence over `password`.
    secret: bytes | None = field(default=None, repr=False)
    protocol: str | None = None
    domain: str | None = None
