"""Finds the fstab line for which mount(8) has started us, and restores what it left out.

mount(8) does not hand a line's options to its helper unchanged. It can drop `user=NAME`, which it
takes for its own option `user`. And it splits the options at every comma, which destroys the
doubled comma by which mount.cifs writes a comma in a password. So we look at mount(8)'s command
line to learn which fstab it read, find the line there, and repair the options.
"""

import contextlib
import itertools
import os
import re
from typing import NamedTuple

from smbfuse.cli import fstab, options
from smbfuse.cli.errors import UsageError

# mount(8) is our parent, or our grandparent if a shell came between, as for a type `fuse.NAME`.
_MAX_ANCESTORS = 2
# mount(8) adds or drops the options that set these keys, so they may differ from the line's.
_NOT_COMPARED = ("username", "uname", "ro", "noexec")


class MountLine(NamedTuple):
    """A line, and the path of the fstab that it is in."""

    table: str
    line: fstab.FstabLine


def _mount_arguments() -> list[str] | None:
    """Return the arguments of the mount(8) that started us, or None if none did."""
    pid = os.getppid()
    with contextlib.suppress(OSError):
        for _ in range(_MAX_ANCESTORS):
            with open(f"/proc/{pid}/cmdline", "rb") as file:
                words = [os.fsdecode(word) for word in file.read().split(b"\0")]
            if os.path.basename(words[0]) == "mount":
                return words[1:]
            with open(f"/proc/{pid}/stat", "rb") as file:
                pid = int(file.read().rpartition(b")")[2].split()[1])
    return None


def _fstab_path(arguments: list[str]) -> str:
    for word, following in itertools.pairwise([*arguments, ""]):
        # -T may come last in a bundle of short flags, as in -aT.
        if word == "--fstab" or (word[:1] == "-" and word[1:2] != "-" and word.endswith("T")):
            return following
        if word.startswith(("--fstab=", "-T")):
            return word.removeprefix("--fstab=").removeprefix("-T")
    return os.environ.get("LIBMOUNT_FSTAB", fstab.DEFAULT)


def find(kind: str, source: str, mountpoint: str, is_helper: bool) -> MountLine | None:
    """Return the line with this type, source and mount point, if we were started for one.

    `is_helper` says that we were run as `mount.TYPE`, which is taken to mean that mount(8) ran us
    even if /proc does not show it.
    """
    arguments = _mount_arguments()
    if arguments is None and not is_helper:
        return None
    table = _fstab_path(arguments or [])
    # If the table was a pipe, mount(8) has emptied it, and opening it again could block.
    if os.path.isfile(table):
        with contextlib.suppress(OSError, ValueError), open(table, "rb") as file:
            for line in fstab.lines(file.read()):
                is_ours = line.kind.removeprefix("fuse.") == kind and line.source == source
                if is_ours and line.is_at(mountpoint):
                    return MountLine(table, line)
    return None


def restore_dropped_options(kind: str, line: fstab.FstabLine, given: list[str]) -> list[str]:
    """Return the `-o` strings `given`, with the line's user name and password put back."""
    for name, value in line.items:
        if name in options.PASSWORDS and value and "," in value:
            doubled = f"{name}={value.replace(',', ',,')}"
            if doubled in line.option_text:
                given = [_with_password(text, doubled) for text in given]
    user = next((value for name, value in line.items[::-1] if name == "user" and value), None)
    names = {name for text in given for name, value in options.split(text) if value is not None}
    if (
        user is None
        or names & {"user", "username", "uname"}
        or not _has_same_options(kind, line, given)
    ):
        return given
    return [f'user="{user}"' if "," in user else f"user={user}", *given]


def _with_password(text: str, option: str) -> str:
    """Replace what mount(8) has left of the password `option` in `text` with the whole of it.

    mount(8) cuts a password at its commas, and takes each piece for an option. It then drops the
    empty pieces, and any that is one of its own options, such as `noauto`.
    """
    first, *others = map(re.escape, filter(None, option.split(",")))
    remains = first + "".join(f"(?:,{piece})?" for piece in others)
    is_intact = re.search(f"(?<![^,]){re.escape(option)}(?![^,])", text)
    return (
        text
        if is_intact
        else re.sub(f"(?<![^,]){remains}(?![^,])", lambda _: option, text, count=1)
    )


def _has_same_options(kind: str, line: fstab.FstabLine, given: list[str]) -> bool:
    """Whether the options that we were given are those of the line.

    Root can mount the same share on the same folder with other options. The line does not apply
    then, and its user name must not be used.
    """
    try:
        wanted = options.parse(kind, [line.option_text], sloppy=True)
        found = options.parse(kind, given, sloppy=True)
    except UsageError:
        return False
    # mount(8) also drops the SELinux options if SELinux is off.
    keys = [key for key in wanted | found if key not in _NOT_COMPARED and "context" not in key]
    return all(wanted.get(key) == found.get(key) for key in keys)
