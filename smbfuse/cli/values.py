"""Parsers for the values of mount options, which option_table.py assigns to the options.

A parser takes the text after the equals sign. If that is invalid, it raises `ValueError` with a
phrase that completes the message "name=value: expected ...". A function that takes limits or
choices, such as `integer`, returns the parser for them.
"""

import contextlib
import datetime
import grp
import math
import os
import pwd
import re
from collections.abc import Callable

_NT_EPOCH = datetime.datetime(1601, 1, 1)
_DIALECTS = (0x0202, 0x0210, 0x0300, 0x0302, 0x0311)
# Each value of `vers=` maps to the SMB2 dialects that are offered. An empty tuple means SMB1.
SMB_VERSIONS = {
    "1.0": (), "2.0": _DIALECTS[:1], "2.1": _DIALECTS[1:2], "3.0": _DIALECTS[2:3],
    "3.02": _DIALECTS[3:4], "3.0.2": _DIALECTS[3:4], "3.11": _DIALECTS[4:], "3.1.1": _DIALECTS[4:],
    "3": _DIALECTS[2:], "default": _DIALECTS[1:],
}  # fmt: skip
_SECURITY = ("none", "ntlmssp", "ntlmsspi", "ntlmv2", "ntlmv2i", "krb5", "krb5i", "krb5p")
_OLD_SECURITY = {"ntlm": "ntlmssp", "ntlmi": "ntlmsspi", "nontlm": "ntlmv2"}
_NINEP_CACHES = ("strict", "readahead", "mmap", "loose", "fscache", "none")
# v9fs also takes `cache=` as a bit mask. These are two of its bits, and all the valid ones.
_CACHE_FILES, _CACHE_LOOSE, _CACHE_BITS = 0x01, 0x08, 0x8F


def integer(least: int, most: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,20}", text) or not least <= int(text) <= most:
            raise ValueError(f"a whole number from {least} to {most}")
        return int(text)

    return read


def size(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        found = re.fullmatch(r"([0-9]{1,15})(?:([KMGT])(?:i?B)?)?", text, re.IGNORECASE)
        number = found and int(found[1]) << 10 * " KMGT".index((found[2] or " ").upper())
        if not number or number < least:
            raise ValueError(f"a size such as 500M or 2G, at least {least >> 10}K")
        return number

    return read


def seconds(least: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        number = float(text) if re.fullmatch(r"[0-9]*\.?[0-9]+", text) else math.nan
        if not least <= number < 2**32:
            raise ValueError(f"a number of seconds, at least {least:g}")
        return number

    return read


def one_of(*words: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        for word in words:
            if word.lower() == text.lower():
                return word
        raise ValueError(f"one of {', '.join(words)}")

    return read


def security(text: str) -> str:
    return _OLD_SECURITY.get(text.lower()) or one_of(*_SECURITY)(text)


def makes_symlinks(text: str) -> bool:
    """Read cifs's `symlink=`. We store symlinks in one way only, so all but `none` mean yes."""
    kinds = ("default", "none", "mfsymlinks", "native", "unix", "sfu", "nfs", "wsl")
    return one_of(*kinds)(text) != "none"


def ninep_cache(text: str) -> str:
    if text.lower() in _NINEP_CACHES:
        return text.lower()
    # v9fs accepts a number in C's notation, but shows it in /proc/mounts as bare hexadecimal.
    for base in (0, 16):
        with contextlib.suppress(ValueError):
            if not (bits := int(text, base)) & ~_CACHE_BITS:
                return "loose" if bits & _CACHE_LOOSE else "mmap" if bits & _CACHE_FILES else "none"
    raise ValueError(f"one of {', '.join(_NINEP_CACHES)}, or v9fs's bits")


def label(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+(:[\w.-]+){2}(:[\w.:,-]+)?", text, re.ASCII):
        raise ValueError("an SELinux label such as system_u:object_r:cifs_t:s0")
    return text


def mode(text: str) -> int:
    if not re.fullmatch(r"0*[0-7]{1,4}", text):
        raise ValueError("an octal mode such as 0644")
    return int(text, 8)


def path(text: str) -> str:
    if not text:
        raise ValueError("a path")
    return os.path.abspath(os.path.expanduser(text))


def user_id(text: str) -> int:
    return _identity(text, lambda name: pwd.getpwnam(name).pw_uid, "user")


def group_id(text: str) -> int:
    return _identity(text, lambda name: grp.getgrnam(name).gr_gid, "group")


def _identity(text: str, look_up: Callable[[str], int], kind: str) -> int:
    try:
        return integer(0, 2**32 - 2)(text) if text.isdigit() else look_up(text)
    except (KeyError, ValueError):
        raise ValueError(f"the name or number of a local {kind}") from None


def access(text: str) -> str | int:
    try:
        return text if text in ("user", "any", "client") else user_id(text)
    except ValueError:
        raise ValueError("user, any, client, or a local user") from None


def snapshot(text: str) -> int:
    """Return the snapshot's time as NT time, which counts 100 ns units from 1601."""
    try:
        if text.isdigit():
            return integer(1, 2**63 - 1)(text)
        moment = datetime.datetime.strptime(text, "@GMT-%Y.%m.%d-%H.%M.%S")
        return integer(1, 2**63 - 1)(
            str((moment - _NT_EPOCH) // datetime.timedelta(seconds=1) * 10**7)
        )
    except ValueError:
        raise ValueError("@GMT-YYYY.MM.DD-HH.MM.SS, or an NT time") from None
