"""Reads the file that `credentials=` names.

The basic format is that of mount.cifs: lines of `username=`, `password=` and `domain=`. A `[host]`
heading begins a login for that host alone, and for 9P a line may be a `key` in the syntax of Plan
9's factotum.

People write these files by hand, often on Windows, so the parser accepts UTF-16, any line ending,
and quotes or comments around a name. A password, though, is taken literally, because it may really
contain such things, and trying variants could lock the account. If the server then refuses it,
`Credentials.likely_cause` points out what looked odd.

No message quotes a line of the file, since any line could hold a password.
"""

import codecs
import os
import re
import stat
from collections.abc import Callable
from dataclasses import dataclass, field

from smbfuse.cli.errors import UsageError

_MAX_SIZE = 1 << 20
_MAX_WARNINGS = 10
_KEYS = {
    "user": "username", "username": "username", "pass": "password", "password": "password",
    "pass2": "password2", "password2": "password2",
    "dom": "domain", "domain": "domain", "workgroup": "domain",
}  # fmt: skip
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
# In a factotum line, single quotes protect spaces, and a doubled quote stands for one.
_FACTOTUM_WORD = re.compile(r"(?:'(?:[^']|'')*'|[^\s'])+")
_QUOTED = re.compile(r"'((?:[^']|'')*)'")
_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019", "\u201e": "\u201c"}
_TRAILING_COMMENT = re.compile(r"\s+[#;].*", re.DOTALL)
# Some people put a title such as [credentials] above their only login. A heading counts as a title
# only if it consists of these words and the fillers below. Any other heading may be a host name,
# and that host's password must not be sent to another server.
_TITLE_WORDS = re.compile(
    r"(?:my|smb|cifs)?(?:cred(?:ential)?s?|logins?|auth(?:entication)?|accounts?)|users?|passwords?"
    r"|secrets?|defaults?|global|general|common|settings|config(?:uration)?|options|section"
    r"|smb|smbfs|smbfuse|cifs"
)
_FILLER_WORDS = ("my", "the", "main", "nas", "samba", "share", "server", "client", "mount", "9p")

Fields = dict[str, str]


@dataclass(repr=False)
class Credentials:
    """The contents of a credentials file. It has no repr, which would show the passwords."""

    # These are the fields that come before any heading.
    default: Fields = field(default_factory=dict)
    # These are the fields under each heading, by the heading in lower case.
    hosts: dict[str, Fields] = field(default_factory=dict)
    # These are the attributes of each `key` line.
    keys: list[Fields] = field(default_factory=list)
    path: str = ""

    def for_host(self, host: str) -> Fields:
        """Return the host's own section, or else the login that is meant for any host."""
        if host and not self.default and len(self.hosts) == 1:
            ((heading, fields),) = self.hosts.items()
            if _is_generic_title(heading):
                return fields
        return self.hosts.get(host.lower(), self.default)

    def warn_if_for_others(self, host: str, warn: Callable[[str], None]) -> None:
        if self.hosts:
            warn(f"warning: {self.path} has no login for {host}; each heading there names a host")

    def likely_cause(self, fields: Fields, refused: str | None) -> str:
        """Return a hint to show if the server refuses the password `refused`, or "" for none.

        There is a hint if that password came from `fields`, and has quotes, a comment or spaces
        that its writer probably did not mean as part of it.
        """
        if refused != fields.get("password"):
            return ""
        for password in (fields.get(key, "") for key in ("password", "password2")):
            bare = _TRAILING_COMMENT.sub("", password).strip()
            faults = {
                "the quotes around": _unquoted(bare) is not None,
                "the remark after": _TRAILING_COMMENT.search(password) is not None,
                "the space around": password != password.strip(),
            }
            if found := " and ".join(fault for fault, holds in faults.items() if holds):
                return f"the likely cause: {self.path} makes {found} the password part of it"
        return ""


def _is_generic_title(heading: str) -> bool:
    words = re.split(r"[ _-]+", heading)
    significant = [word for word in words if word not in _FILLER_WORDS]
    return all(map(_TITLE_WORDS.fullmatch, significant)) and bool(significant or " " in heading)


def _unquoted(text: str) -> str | None:
    """Return what is between a pair of enclosing quotes, or None if there is no such pair."""
    return text[1:-1] if len(text) > 1 and _QUOTES.get(text[0]) == text[-1] else None


def _plain_name(value: str) -> str:
    """Strip any quotes and trailing comment from the name of a user or a domain."""
    text = value.strip()
    end = text.find(_QUOTES[text[0]], 1) if text[:1] in _QUOTES else -1
    if end > 0 and text[end + 1 :].lstrip()[:1] in ("", "#", ";"):
        return text[1:end]
    return _TRAILING_COMMENT.sub("", value).strip()


def read_text(path: str, warn: Callable[[str], None]) -> str:
    """Read a file that holds a secret, and warn if other users can read it too."""
    try:
        with open(path, "rb") as file:
            mode = os.fstat(file.fileno()).st_mode
            data = file.read(_MAX_SIZE + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_SIZE:
        raise UsageError(f"{path} is too large to be a credentials file")
    if stat.S_ISREG(mode) and mode & 0o044:
        warn(f"warning: other users can read {path}; run chmod 600 on it")
    return decode(data, path)


def decode(data: bytes, where: str) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    # A zero byte in the first character means UTF-16 without a byte order mark.
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise UsageError(f"{where}, line {line}: not UTF-8 or UTF-16; save it as UTF-8") from None


def lines_of(text: str) -> list[str]:
    # Some DOS editors end a file with ^Z.
    return re.split(r"\r*\n|\r", text.removesuffix("\x1a"))


def parse(text: str, where: str, warn: Callable[[str], None] = lambda _: None) -> Credentials:
    """Parse a credentials file. `where` is its path, for messages."""
    found, unknown = Credentials(path=where), []
    section = found.default
    for number, raw in enumerate(lines_of(text), 1):
        line = raw.strip()
        if not line or line[0] in "#;":
            continue
        if line[0] == "[":
            # Even a malformed heading starts a new section. Otherwise the login beneath it would be
            # sent to the host above it.
            heading = _TRAILING_COMMENT.sub("", line)
            if heading[-1] != "]":
                unknown.append(number)
            section = found.hosts.setdefault(heading[1:].removesuffix("]").strip().lower(), {})
        elif line.split()[0] == "key":
            found.keys.append(_factotum_key(line, f"{where}, line {number}"))
        else:
            name, equals, value = raw.partition("=")
            key = _KEYS.get(name.strip().lower())
            if not equals or key is None:
                unknown.append(number)
            elif key.startswith("password"):
                # As in mount.cifs, everything after `password=` is the password. Only in
                # smbclient's form, `password = x`, are the surrounding spaces dropped.
                section[key] = value if name == name.rstrip() else value.strip()
            else:
                section[key] = _plain_name(value)
    if not (found.default or found.hosts or found.keys):
        raise UsageError(f"{where} holds no login; it needs username= and password= lines")
    for number in unknown[:_MAX_WARNINGS]:
        warn(f"warning: {where}, line {number}: expected username=, password=, domain= or [host]")
    return found


def _factotum_key(line: str, where: str) -> Fields:
    if line.count("'") % 2:
        raise UsageError(f"{where}: a quote is not closed")
    words = [
        _QUOTED.sub(lambda quoted: quoted[1].replace("''", "'"), word)
        for word in _FACTOTUM_WORD.findall(line)[1:]
    ]
    return {name: value for name, _, value in (word.partition("=") for word in words)}


def load(path: str | None, warn: Callable[[str], None]) -> Credentials:
    found = Credentials() if path is None else parse(read_text(path, warn), path, warn)
    passwords = [each.get("password", "") for each in (found.default, *found.hosts.values())]
    if any(password != password.strip() for password in passwords):
        warn(
            f"warning: a password in {path} begins or ends with a space, which counts as part of it"
        )
    return found
