"""Parses `-o` strings into a dictionary of typed values.

option_table.py defines the options that set something, and foreign_options.py those that are only
ignored, warned of or refused. The result has a key only for what was given; the settings modules
supply the defaults. An unknown option is an error, which suggests the nearest known one.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from smbfuse.cli.errors import UsageError
from smbfuse.cli.foreign_options import DISPENSABLE, IGNORED, REFUSED, WARNED
from smbfuse.cli.option_table import OPTIONS, SMB, SMBFS, Option

Options = dict[str, Any]

# The names of the options whose value is a password.
PASSWORDS = ("password", "pass", "password2", "pass2")
_IMPLIED_BY_OFFLINE = {"diskcache": "nodiskcache", "writeback": "nowriteback", "bg": "fg"}
# A known option is suggested for an unknown one if difflib finds them at least this similar.
_MIN_SIMILARITY = 0.85

# A value can hold a comma if it is in double quotes, as in fstab. A password can also hold one that
# is doubled, as in mount.cifs.
_ITEM = re.compile(
    r'(?P<name>[^=,]*)="(?P<quoted>[^"]*)"(?=,|\Z)'
    r"|(?P<password_option>pass(?:word)?2?)=(?P<password>(?:[^,]|,,)*)"
    r"|[^,]+"
)


def split(text: str) -> Iterator[tuple[str, str | None]]:
    """Yield each option's name and value. The value of a flag is None."""
    for item in _ITEM.finditer(text):
        if item["quoted"] is not None:
            yield item["name"].strip(), item["quoted"]
        elif item["password_option"]:
            yield item["password_option"], item["password"].replace(",,", ",")
        else:
            name, equals, value = item[0].partition("=")
            yield name.strip(), value if equals else None


def parse(
    kind: str,
    texts: Iterable[str],
    sloppy: bool = False,
    warn: Callable[[str], None] = lambda _: None,
) -> Options:
    """Parse the options for a mount of the type `kind`: smbfs, smbfuse or 9pmount.

    If several options set the same key, the last one wins. With `sloppy`, unknown ones are skipped.
    """
    # The types smbfs and smbfuse are one program, and share their tables of options.
    program = SMB if kind == SMBFS else kind
    known = {name: option for option in OPTIONS[program] for name in option.names}
    lists = [list(split(text)) for text in texts]
    sloppy = sloppy or any(("sloppy", None) in items for items in lists)
    found: Options = {}
    warnings: dict[str, None] = {}
    for items in lists:
        follows_password = False
        for name, value in items:
            if (warning := _foreign_warning(kind, program, name, value)) is not None:
                warnings[warning] = None
            option = known.get(name)
            if warning == "" or (warning and option is None):
                continue
            if option is not None:
                found[option.key] = _read(option, name, value)
            elif not sloppy:
                raise UsageError(_unknown(program, name, value, follows_password))
            follows_password = name in PASSWORDS
    for warning in filter(None, warnings):
        warn(warning)
    return _with_implied(found)


def _with_implied(found: Options) -> Options:
    if not found.get("offline"):
        return found
    for key, opposite in _IMPLIED_BY_OFFLINE.items():
        if not found.get(key, True):
            raise UsageError(f"offline needs {key}; drop {opposite} or offline")
    return found | dict.fromkeys(_IMPLIED_BY_OFFLINE, True)


def _foreign_warning(kind: str, program: str, name: str, value: str | None) -> str | None:
    """Look an option up in the tables of foreign_options.py, and raise if it is refused.

    Returns the warning to print, "" if the option is silently ignored, or None if it is in no
    table.
    """
    for refused in (name, f"{name}={value}"):
        if reason := REFUSED[program].get(refused):
            if kind == SMBFS and refused in DISPENSABLE:
                return f"warning: going on without {refused}: {reason}"
            raise UsageError(f"{refused} is not supported: {reason}")
    # In these tables, `name=` stands for the option with any value.
    for form in (name,) if value is None else (f"{name}={value.lower()}", f"{name}="):
        if form in IGNORED[program]:
            return ""
        if form in WARNED[program]:
            return f"warning: {form}: {WARNED[program][form]}"
    return "" if name.startswith(("x-", "X-")) or name == "comment" else None


def _read(option: Option, name: str, value: str | None) -> object:
    if option.read is None:
        if value is not None:
            raise UsageError(f"the option {name} takes no value")
        return option.constant
    if value is None and option.is_optional:
        return option.constant
    if value is None:
        raise UsageError(f"the option {name} needs a value: {name}={option.value_name}")
    try:
        return option.read(value)
    except ValueError as expected:
        raise UsageError(f"{name}={value}: expected {expected}") from None


def _unknown(program: str, name: str, value: str | None, follows_password: bool) -> str:
    foreign = [form.partition("=")[0] for form in (*IGNORED[program], *WARNED[program])]
    nearest = _nearest(name, [*(each for o in OPTIONS[program] for each in o.names), *foreign])
    if follows_password:
        # The unknown name may be the rest of a password with a comma, so it is not shown.
        guess = f"did you mean {nearest}? If" if nearest else "if"
        return f"unknown option after the password; {guess} the password holds a comma, double it"
    if name in foreign:
        return f"the option {name} {'needs a value' if value is None else 'takes no value'}"
    hint = f"did you mean {nearest}?" if nearest else "--help lists them"
    return f"unknown option {name!r}; {hint}"


def _nearest(name: str, known: list[str]) -> str | None:
    name = name.lower()
    # Never suggest the opposite of what was meant, such as `brl` for a misspelt `nobrl`.
    alike = [each for each in known if each.startswith("no") == name.startswith("no")]
    close = difflib.get_close_matches(name, alike, 1, _MIN_SIMILARITY)
    return next(iter(close or [each for each in alike if _is_one_typo(name, each)]), None)


def _is_one_typo(name: str, other: str) -> bool:
    """Whether the two differ only by one wrong letter, or by two neighbours that are swapped."""
    if len(name) != len(other) or len(name) < 4:
        return False
    wrong = [at for at in range(len(name)) if name[at] != other[at]]
    is_swap = len(wrong) == 2 and wrong[1] - wrong[0] == 1 and sorted(name) == sorted(other)
    return len(wrong) == 1 or is_swap
