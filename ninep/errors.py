"""What can go wrong, and which errno a server's error text stands for."""

import errno
import os
import re


class Error(Exception):
    """The base of all of this package's errors."""


class ConnectionLost(Error):
    """The server cannot be reached, or the connection has ended."""


class ProtocolError(Error):
    """The server sent something that 9P does not allow, or that is past a limit."""


class AuthError(Error):
    """A login failed. `is_final`: the same keys will fail again."""

    def __init__(self, text: str, is_final: bool = True) -> None:
        super().__init__(text)
        self.is_final = is_final


class ServerError(Error):
    """The server refused a request. A text that is not known gives EIO."""

    def __init__(self, code: int, text: str = "") -> None:
        # Some servers send EIO for everything, with the reason in the text.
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
    """Texts embed file names, which may read like errors: quoted parts and paths do not count,
    and of the phrases that are left the last wins, then the longest."""
    if wrapped := _IN_JSON.fullmatch(text[:1024]):
        text = wrapped[1]
    words = f" {_words(re.sub(_NAMES, ' ', text[:1024]))} "
    found = [
        (at + len(phrase), len(phrase), code)
        for phrase, code in _PHRASES.items()
        if (at := words.rfind(f" {phrase} ")) >= 0
    ]
    return max(found)[2] if found else errno.EIO


_NAMES = re.compile(r"""(?<!\w)'.*'(?!\w)|".*"|(?<!\S)\.?/\S*""")
# pyroute2 sends a Python exception.
_IN_JSON = re.compile(r"""\{"class": .*"str": "'?(.*?)'?"\}""")
