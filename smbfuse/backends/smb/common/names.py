"""Translates local names, which are bytes, to and from the names that an SMB server stores.

Windows forbids some characters that Unix allows, such as `:` and `?`, and a final dot or space. As
other clients do, we store those as characters from Unicode's private use area. The scheme "posix"
is that of cifs's `mapposix`, and "chars" that of its `mapchars`.

No two local names map to one remote name, and no mapped name holds a wildcard, a stream's colon or
a backslash. A remote name with an unpaired surrogate appears locally as WTF-8.
"""

import contextlib
import errno
import functools
import re
from collections.abc import Sequence
from typing import Literal

from smbfuse.vfs.backend import FsError, Path

MAX_NAME_UNITS = 255

_POSIX = {code: 0xF000 + code for code in range(1, 0x20)} | {
    ord(character): 0xF020 + index for index, character in enumerate('"*:<>?\\|')
}
_CHARS = {ord(character): 0xF000 + ord(character) for character in "*:<>?|"}
_POSIX_ENDINGS = {" ": "\uf028", ".": "\uf029"}
_FORBIDDEN = re.compile(r'[\x00-\x1f"*:<>?\\|/]')
# This matches a name that we would map, but that a client with the POSIX extensions may not have.
_PLAIN = re.compile(r'[\x01-\x1f"*:<>?|]|[ .]$')
_MAX_PLAIN = 100_000
# A noncharacter, which holds the place of a wildcard while a pattern is mapped.
_GAP = "\uffff"
_SPLIT_PAIR = re.compile("[\ud800-\udbff][\udc00-\udfff]")
_DEVICES = re.compile(rb"CON|PRN|AUX|NUL|CLOCK\$|(COM|LPT)[1-9]", re.IGNORECASE)

# The form of the 8.3 alias under which Samba lists a name that Windows would not allow.
ALIAS = re.compile(rb"[^.]{6}~[0-9A-Z](\.[^.]{1,3})?")
# An alias begins as its name does, and these are the first letters of the devices.
_DEVICE_INITIALS = b"ACLNP"
# This matches a name that some SMB server refuses, or may take for another name.
_ODD = re.compile(
    r'[\x00-\x1f"*:<>?\\|\uf000-\uf0ff]|[ .]$|~[0-9a-z](\.\w{1,3})?$'
    r"|^(con|prn|aux|nul|clock\$|com\d|lpt\d)(\.|$)",
    re.IGNORECASE,
)


class BadName(FsError):
    """No file on the server can have this name."""


class NameMap:
    """Maps the names of one share. With the POSIX extensions a file may also be stored under its
    unmapped name, so this remembers the paths for which that is so."""

    def __init__(self, scheme: Literal["posix", "chars", "none"], separator: str = "\\") -> None:
        self._separator = separator
        self._outward = {"posix": _POSIX, "chars": _CHARS, "none": {}}[scheme]
        self._inward = {remote: local for local, remote in self._outward.items()}
        self._endings = _POSIX_ENDINGS if scheme == "posix" else {}
        self._local_endings = {remote: local for local, remote in self._endings.items()}
        self._remote = functools.lru_cache(maxsize=4096)(self.to_remote)
        # The paths whose last name the server has been seen to store unmapped.
        self._plain: set[Path] = set()

    def note_listed(self, folder: Path, remote: Sequence[str]) -> None:
        """Learn which names are stored unmapped. If both spellings exist, the mapped one wins."""
        for name in filter(_PLAIN.search, remote):
            path = (*folder, self.to_local(name))
            if path[-1].decode(errors="replace") == name and self._can_be_plain(path):
                self._plain.add(path)
        for name in remote if self._plain else ():
            if not name.isascii() and (local := self.to_local(name)) != name.encode(
                errors="replace"
            ):
                self._plain.discard((*folder, local))

    def _can_be_plain(self, path: Path) -> bool:
        name = path[-1].decode(errors="replace")
        is_one_name = name not in (".", "..") and not {"\\", "/", "\0", "\ufffd"} & set(name)
        return is_one_name and bool(_PLAIN.search(name)) and len(self._plain) < _MAX_PLAIN

    def try_other_spelling(self, path: Path) -> bool:
        """Switch between the mapped and the unmapped spelling. Return False if they are alike."""
        if path not in self._plain and not self._can_be_plain(path):
            return False
        self._plain ^= {path}
        return True

    def forget(self, path: Path) -> None:
        self._plain.discard(path)

    def moved(self, source: Path, target: Path) -> None:
        self.forget(source)
        for path in [path for path in self._plain if path[: len(source)] == source]:
            self._plain ^= {path, target + path[len(source) :]}

    def to_remote(self, name: bytes) -> str:
        try:
            text = name.decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:
            raise BadName(errno.EILSEQ, "SMB names must be UTF-8") from None
        if _SPLIT_PAIR.search(text):
            raise BadName(errno.EILSEQ, "SMB names must be UTF-8")
        if text in ("", ".", ".."):
            raise BadName(errno.EINVAL)
        remote = (text[:-1] + self._endings.get(text[-1], text[-1])).translate(self._outward)
        if _FORBIDDEN.search(remote):
            raise BadName(errno.EINVAL, "the name holds a character that SMB forbids")
        if self.to_local(remote) != name:
            raise BadName(errno.EINVAL, "the name holds a character that stands for another")
        if len(remote.encode("utf-16-le", "surrogatepass")) > 2 * MAX_NAME_UNITS:
            raise FsError(errno.ENAMETOOLONG)
        return remote

    def to_local(self, remote: str) -> bytes:
        # macOS may pad a composed name with NULs, up to its decomposed length.
        text = remote.rstrip("\0")
        if not text.isascii():
            text = text[:-1] + self._local_endings.get(text[-1], text[-1])
            text = text.translate(self._inward)
        return text.encode("utf-8", "surrogatepass")

    def may_be_alias(self, listed: bytes) -> bool:
        """Whether `listed` may be Samba's 8.3 alias for a name that a mount can make.

        Samba accepts a device's name such as `aux.c`, and one that ends in a dot or a space, and
        yet lists them by their aliases. We send the latter only if endings are not mapped.
        """
        is_shaped = listed[6:7] == b"~" and ALIAS.fullmatch(listed) is not None
        return is_shaped and (listed[0] in _DEVICE_INITIALS or not self._endings)

    def unaliased(self, listed: bytes, stored_path: str) -> bytes:
        """Return the last name of `stored_path` if requests can reach it, or else `listed`."""
        stored = stored_path.rpartition("\\")[2]
        name = self.to_local(stored)
        is_mangled = _DEVICES.fullmatch(name.partition(b".")[0]) or stored.endswith((".", " "))
        with contextlib.suppress(FsError):
            if is_mangled and self.to_remote(name) == stored:
                return name
        return listed

    def pattern(self, parts: Sequence[bytes]) -> str:
        """Return a search pattern that matches `parts` with anything between them."""
        # The parts are mapped as one name, since a dot that ends a part need not end the name.
        return self.to_remote(_GAP.encode().join(parts)).replace(_GAP, "*")

    def remote_path(self, path: tuple[bytes, ...]) -> str:
        if not self._plain:
            return self._separator.join(map(self._remote, path))
        return self._separator.join(
            name.decode() if path[:depth] in self._plain else self._remote(name)
            for depth, name in enumerate(path, 1)
        )


def names_a_device(path: tuple[bytes, ...]) -> bool:
    """Whether this is a name like `NUL`, to which Windows denies access (MS-SMB2 3.3.5.9)."""
    return bool(path and _DEVICES.fullmatch(path[-1]))


def local_path(names: tuple[str, ...]) -> tuple[bytes, ...]:
    """Turn folder names from the command line into a path."""
    return tuple(name.encode("utf-8", "surrogateescape") for name in names)


def is_plain_name(name: bytes) -> bool:
    """Whether every SMB server accepts this name, and stores it as it is."""
    try:
        return not _ODD.search(name.decode())
    except UnicodeDecodeError:
        return False
