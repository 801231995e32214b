"""A user's key for a Plan 9 domain."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Key:
    """A password, or a key made from one. None for `protocol` or `domain` fits any."""

    user: str
    password: str | None = field(default=None, repr=False)
    # factotum's `!hex=`.
    secret: bytes | None = field(default=None, repr=False)
    protocol: str | None = None
    domain: str | None = None
