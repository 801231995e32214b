"""The exceptions of the SMB client, for both SMB1 and SMB2.

The main distinction is what the caller can know afterwards. `StatusError` is the server's own
answer to a request. After `ConnectionLost` there is no answer, and the request may or may not have
taken effect. Turning these into errno values is left to the back ends.
"""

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
    """The server broke the protocol. The text completes the sentence "the server sent ..."."""


class ConnectionLost(SmbError):
    """The connection or the session is gone. A request may or may not have been applied."""


class NoCommonDialect(SmbError):
    """The server speaks none of the dialects on offer."""


class SecurityError(SmbError):
    """The session would be less protected than was asked for."""


class GuestRefused(SecurityError):
    """The server accepted a login with a password only as a guest, which we do not allow."""


class CredentialError(SmbError):
    """We could not even attempt a login, as when there is no Kerberos ticket."""


class KeyRejected(CredentialError):
    """The KDC refused the user's key. Trying it again could lock the account."""


def parser(parse: Callable[P, T]) -> Callable[P, T]:
    """Decorate a parser, so that a truncated or undecodable message raises `ProtocolError`."""

    @functools.wraps(parse)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        try:
            return parse(*args, **keywords)
        except (struct.error, UnicodeDecodeError) as error:
            raise ProtocolError(f"a malformed reply ({parse.__name__})") from error

    return checked
