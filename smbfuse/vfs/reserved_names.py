"""The names that a mount gives to files on a server for its own ends. They are a stored format."""

import re
import secrets

_STAND_IN = re.compile(rb"\.smbfuse-[0-9a-f]{16}")
# The digit is the version of this form.
_DISPLACED = re.compile(rb"\.smbfuse-old-2-[0-9a-f]{8}-(.+)", re.DOTALL)
DISPLACED_PREFIX = b".smbfuse-old-"
_LONGEST_NAME = 255


def new_stand_in() -> bytes:
    """A hidden name under which a removed file lives on while it is open."""
    return b".smbfuse-" + secrets.token_hex(8).encode()


def is_stand_in(name: bytes) -> bool:
    return _STAND_IN.fullmatch(name) is not None


def displaced_name(name: bytes) -> bytes:
    """A visible name for a file that steps aside for a rename, and may be the only copy.
    It holds `name` if there is room."""
    token = secrets.token_hex(4).encode()
    whole = DISPLACED_PREFIX + b"2-" + token + b"-" + name
    return whole if len(whole) <= _LONGEST_NAME else DISPLACED_PREFIX + token


def original_name(displaced: bytes) -> bytes | None:
    match = _DISPLACED.fullmatch(displaced)
    return match[1] if match else None
