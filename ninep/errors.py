"""The library's exceptions, and the mapping from a server's error text to an errno.

9P2000 reports an error only as free text, whose wording differs from server to server. Callers need
to tell "does not exist" from "permission denied", so `errno_for` searches the text for known
phrases: those of Plan 9 and its relatives, and the C library's own.
"""

import errno
import os
import re


class Error(Exception):
    """The base of all of this package's errors."""


class ConnectionLost(Error):
    """The server cannot be reached, or the connection has ended."""


class CannotRun(ConnectionLost):
    """The command that was to carry the connection cannot be started."""


class ProtocolError(Error):
    """The server sent something that 9P does not allow, or that is past a limit."""


class AuthError(Error):
    """A login failed. If `is_final` is true, trying the same keys again is pointless."""

    def __init__(self, text: str, is_final: bool = True) -> None:
        super().__init__(text)
        self.is_final = is_final


class ServerError(Error):
    """The server refused a request.

    `errno` is the code that the server sent, or else is derived from its text. An unknown text
    gives EIO.
    """

    def __init__(self, code: int, text: str = "") -> None:
        # lionkov/go9p sends EIO for everything, with the real reason in the text.
        is_telling = code in errno.errorcode and code != errno.EIO
        self.errno = code if is_telling else errno_for(text)
        super().__init__(text or os.strerror(self.errno))


_PLAN9_TEXTS = {
    errno.ENOENT: "does not exist|not found|no such file|file has been removed"
    "|directory entry not allocated|no such path|use after remove",
    errno.EEXIST: "already exists|file exists|already in use|name exists|exists",
    errno.EACCES: "permission denied|access denied|prohibited|bad user|authentication failed"
    "|forbids creation",
    errno.EPERM: "not owner|not in group|only owner can change group|not permitted",
    errno.ENOTEMPTY: "not empty",
    errno.ENOTDIR: "not a directory|non directory",
    errno.EISDIR: "is a directory",
    errno.ENOSPC: "file system full|disk full|no space",
    errno.EDQUOT: "quota exceeded",
    errno.EROFS: "read only",
    errno.EBUSY: "in use|exclusive use file already open|is locked|exclusive lock"
    "|file locked|device or object already in use",
    errno.ENAMETOOLONG: "name too long",
    errno.EINVAL: "illegal name|bad character in file name|file name syntax|illegal mode|bad arg"
    "|bad offset|illegal offset|unknown control message|bad process or channel control request"
    "|bad character in directory name|ill formed control message|invalid operation",
    errno.EBADF: "unknown fid|fid unknown|not open|bad use of fid",
    errno.EOPNOTSUPP: "not supported|not implemented|unsupported|no wstat",
    errno.EFBIG: "too big",
    errno.EPIPE: "hungup channel",
    errno.EIO: "i o error",
}


def _words(text: str) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", text.lower()))


def _phrases() -> dict[str, int]:
    known = {_words(os.strerror(code)): code for code in errno.errorcode}
    return known | {text: code for code, texts in _PLAN9_TEXTS.items() for text in texts.split("|")}


_PHRASES = _phrases()


def errno_for(text: str) -> int:
    """Return the errno for a server's error text, or EIO if no known phrase is in it.

    Texts often include a file name, which may itself read like an error, so quoted parts and paths
    are ignored. If several phrases match, the one that ends last wins, since the reason usually
    follows the name. Among those the longest wins, so that "already in use" beats "in use".
    """
    if wrapped := _IN_JSON.fullmatch(text[:1024]):
        text = wrapped[1]
    words = f" {_words(re.sub(_NAMES, ' ', text[:1024]))} "
    found = [
        (at + len(phrase), len(phrase), code)
        for phrase, code in _PHRASES.items()
        if (at := words.rfind(f" {phrase} ")) >= 0
    ]
    return max(found)[2] if found else errno.EIO


# Quoted strings and paths within an error text.
_NAMES = re.compile(r"""(?<!\w)'.*'(?!\w)|".*"|(?<!\S)\.?/\S*""")
# pyroute2's server sends a Python exception as JSON, with the text in the field "str".
_IN_JSON = re.compile(r"""\{"class": .*"str": "'?(.*?)'?"\}""")
