"""Reads `-o` strings by the option table."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import Any

from smbfuse.cli.errors import UsageError
from smbfuse.cli.option_table import IGNORED, OPTIONS, REFUSED

Options = dict[str, Any]

# As in mount.cifs, a doubled comma stands for one in a password. As in fstab, so do quotes.
_ITEM = re.compile(
    r'(?P<name>[^=,]*)="(?P<quoted>[^"]*)"(?=,|\Z)'
    r"|(?P<secret>pass(?:word)?)=(?P<password>(?:[^,]|,,)*)"
    r"|[^,]+"
)


def split(text: str) -> Iterator[tuple[str, str | None]]:
    for item in _ITEM.finditer(text):
        if item["quoted"] is not None:
            yield item["name"].strip(), item["quoted"]
        elif item["secret"]:
            yield item["secret"], item["password"].replace(",,", ",")
        else:
            name, equals, value = item[0].partition("=")
            yield name.strip(), value if equals else None


def parse(program: str, texts: Iterable[str], sloppy: bool = False) -> Options:
    """The last word on each key wins."""
    known = {name: option for option in OPTIONS[program] for name in option.names}
    found: Options = {}
    for text in texts:
        follows_password = False
        for name, value in split(text):
            option = known.get(name)
            for refused in (name, f"{name}={value}"):
                if reason := REFUSED[program].get(refused):
                    raise UsageError(f"{refused} is not supported: {reason}")
            if (value is None and name in IGNORED[program]) or _is_for_others(name):
                continue
            if option is None:
                if not sloppy:
                    raise UsageError(_unknown(name, [*known, *IGNORED[program]], follows_password))
            elif option.read is None:
                if value is not None:
                    raise UsageError(f"the option {name} takes no value")
                found[option.key] = option.constant
            elif value is None:
                raise UsageError(f"the option {name} needs a value: {name}={option.value_name}")
            else:
                try:
                    found[option.key] = option.read(value)
                except ValueError as expected:
                    raise UsageError(f"{name}={value}: expected {expected}") from None
            follows_password = name in ("password", "pass") or (follows_password and not option)
    return found


def _is_for_others(name: str) -> bool:
    return name.startswith(("x-", "X-")) or name == "comment"


def _unknown(name: str, known: list[str], follows_password: bool) -> str:
    nearest = difflib.get_close_matches(name, known, 1, cutoff=0.8 if follows_password else 0.5)
    if follows_password:
        # It may be the rest of the password, so it is not shown.
        guess = f"did you mean {nearest[0]}? If" if nearest else "if"
        return f"unknown option after the password; {guess} the password holds a comma, double it"
    hint = f"did you mean {nearest[0]}?" if nearest else "--help lists them"
    return f"unknown option {name!r}; {hint}"
