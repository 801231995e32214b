"""How SMB requests fail."""

import functools
import struct
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from smbfuse.smb.status import status_name

P = ParamSpec("P")
T = TypeVar("T")


class SmbError(Exception):
    """The base of this library's errors. The text is one line."""


class StatusError(SmbError):
    """The server refused a request."""

    def __init__(self, status: int) -> None:
        super().__init__(status_name(status))
        self.status = status


class ProtocolError(SmbError):
    """The server sent something that makes no sense."""


class ConnectionLost(SmbError):
    """The connection or the session is gone. A request may or may not have been applied."""


class NoCommonDialect(SmbError):
    """The server speaks none of the dialects on offer."""


class SecurityError(SmbError):
    """The session would be less protected than was asked for."""


class GuestRefused(SecurityError):
    """The server turned a login with a password into a guest's."""


class CredentialError(SmbError):
    """No token could be made to log in with."""


class KeyRejected(CredentialError):
    """The KDC refused the user's key. Trying it again could lock the account."""


def parser(parse: Callable[P, T]) -> Callable[P, T]:
    """Makes reading past the end of a message a `ProtocolError`."""

    @functools.wraps(parse)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        try:
            return parse(*args, **keywords)
        except (struct.error, UnicodeDecodeError) as error:
            raise ProtocolError(f"a malformed reply ({parse.__name__})") from error

    return checked
