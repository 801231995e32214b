"""Parses the source of an SMB mount.

It may be `//host[:port]/share[/folder]`, the same with backslashes, or an `smb://` URL, which can
also hold a login. Without a share it means all of the host's shares, and a bare `//` means all
hosts on the local network.
"""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from smbfuse.cli.errors import UsageError

_FORMS = "//host[:port]/share[/folder], \\\\host\\share or smb://[domain;]user@host/share"


@dataclass(frozen=True)
class Source:
    # This is the source as it was written, without any password, for the mount table.
    shown: str
    host: str
    port: int | None
    share: str
    # These are the components of the folder in the share that becomes the mount's root.
    prefix: tuple[str, ...]
    # These are the `username`, `domain` and `password` of a URL, as far as it has them.
    login: dict[str, str] = field(repr=False)


def split_folder(text: str) -> tuple[str, ...]:
    names = tuple(name for name in re.split(r"[/\\]", text) if name not in ("", "."))
    if ".." in names:
        raise UsageError("the folder to mount cannot hold '..'")
    return names


def parse(text: str) -> Source:
    login: dict[str, str] = {}
    shown = text
    if text[:6].lower() == "smb://":
        rest = text[6:]
        # A password may contain a slash, so if there is one, the login runs to the last @. Digits
        # and a slash after the colon are a port, though, and not a password.
        if (
            found := re.match(r"([^/:]*):(?![0-9]+/)(.*)@|([^/]*)@", rest)
            if rest[:1] != "["
            else None
        ):
            who, rest = found[1] or found[3] or "", rest[found.end() :]
            domain, _, user = who.rpartition(";")
            login = {"username": unquote(user)} | ({"domain": unquote(domain)} if domain else {})
            if found[2] is not None:
                login["password"] = unquote(found[2])
            shown = f"{text[:6]}{who}@{rest}"
        authority, _, path = rest.partition("/")
        path = unquote(path)
    elif text[:2] in ("//", "\\\\"):
        authority, path = [*re.split(r"[/\\]", text[2:], maxsplit=1), ""][:2]
        if "@" in authority:
            raise UsageError("a user in the source needs the form smb://user@host/share")
    else:
        raise UsageError(f"the source must look like {_FORMS}")
    host, port = _host_and_port(authority)
    names = split_folder(path)
    if names and not host:
        raise UsageError(f"the source names no host; it must look like {_FORMS}")
    return Source(shown, host, port, names[0] if names else "", names[1:], login)


def _host_and_port(text: str) -> tuple[str, int | None]:
    if text.count(":") > 1 and not text.startswith("["):
        # This can only be an IPv6 address without brackets, and so without a port.
        text = f"[{text}]"
    found = re.fullmatch(r"(?:\[([^]]+)\]|([^\[\]:\s]*))(?::([0-9]{1,5}))?", text)
    try:
        if found is None or not text.isprintable() or not 0 < int(found[3] or 1) < 65536:
            raise ValueError
        if found[1]:
            ipaddress.IPv6Address(found[1])
    except ValueError:
        raise UsageError(
            "the source's host must be a name or an address, its port 1 to 65535"
        ) from None
    return found[1] or found[2], int(found[3]) if found[3] else None
