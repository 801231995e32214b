"""Credentials files, however an editor saved them."""

import codecs
import os
import re
import stat
from collections.abc import Callable
from dataclasses import dataclass, field

from smbfuse.cli.errors import UsageError

_MAX_SIZE = 1 << 20
_KEYS = {
    "user": "username", "username": "username", "pass": "password", "password": "password",
    "dom": "domain", "domain": "domain", "workgroup": "domain",
}  # fmt: skip
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
# A word of a factotum line, in which quotes hold spaces, and a doubled quote is one.
_FACTOTUM_WORD = re.compile(r"(?:'(?:[^']|'')*'|[^\s'])+")
_QUOTED = re.compile(r"'((?:[^']|'')*)'")

Fields = dict[str, str]


@dataclass(repr=False)
class Credentials:
    # username, password and domain, as far as they are given.
    default: Fields = field(default_factory=dict)
    # By lower-case host name.
    hosts: dict[str, Fields] = field(default_factory=dict)
    # The attributes of each of factotum's `key` lines.
    keys: list[Fields] = field(default_factory=list)

    def for_host(self, host: str) -> Fields:
        return self.hosts.get(host.lower(), self.default)


def read_text(path: str, warn: Callable[[str], None]) -> str:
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
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise UsageError(f"{where}, line {line}: not UTF-8 or UTF-16; save it as UTF-8") from None


def lines_of(text: str) -> list[str]:
    # A final ^Z is DOS's end of file.
    return re.split(r"\r*\n|\r", text.removesuffix("\x1a"))


def parse(text: str, where: str) -> Credentials:
    """No error quotes a line, which could be a password."""
    found = Credentials()
    section = found.default
    for number, raw in enumerate(lines_of(text), 1):
        line = raw.strip()
        if not line or line[0] in "#;":
            continue
        if line[0] == "[" and line[-1] == "]":
            section = found.hosts.setdefault(line[1:-1].strip().lower(), {})
        elif line.split()[0] == "key":
            found.keys.append(_factotum_key(line, f"{where}, line {number}"))
        else:
            name, equals, value = raw.partition("=")
            key = _KEYS.get(name.strip().lower())
            if not equals or key is None:
                problem = "expected username=, password=, domain= or [host]"
                raise UsageError(f"{where}, line {number}: {problem}")
            # After `password=` all is password, as in mount.cifs. `password = ` is smbclient's.
            is_exact = key == "password" and name == name.rstrip()
            section[key] = value if is_exact else value.strip()
    if not (found.default or found.hosts or found.keys):
        raise UsageError(f"{where} holds no login; it needs username= and password= lines")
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
    found = Credentials() if path is None else parse(read_text(path, warn), path)
    passwords = [each.get("password", "") for each in (found.default, *found.hosts.values())]
    if any(password != password.strip() for password in passwords):
        warn(
            f"warning: a password in {path} begins or ends with a space, which counts as part of it"
        )
    return found
