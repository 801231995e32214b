"""Passwords from the environment and the terminal, and keeping them out of `ps`."""

import contextlib
import os
import re
import sys
import termios
from collections.abc import Callable

from smbfuse.cli.errors import UsageError

# To the end of the argument: after a comma that was not doubled, the rest may be password too.
_IN_ARGUMENT = re.compile(
    r"(\bpass(?:word)?2?=|\buser(?:name)?=[^,%]*%).*|(\bsmb://[^/:]*:).*(?=@)",
    re.DOTALL | re.IGNORECASE,
)


def masked(argument: str) -> str:
    return _IN_ARGUMENT.sub(lambda found: (found[1] or found[2]) + "*", argument)


def hide_from_process_list() -> None:
    """Overwrite the kernel's copy of the arguments and of PASSWD. Python has its own."""
    shown = [masked(argument) for argument in sys.orig_argv]
    if shown == sys.orig_argv and "PASSWD" not in os.environ:
        return
    import ctypes

    with contextlib.suppress(OSError), open("/proc/self/stat", "rb") as status:
        # proc(5): arg_start, arg_end, env_start and env_end are fields 48 to 51.
        start, end, variables, last = map(int, status.read().rpartition(b")")[2].split()[45:49])
        text = b"\0".join(map(os.fsencode, shown))[: end - start - 1]
        ctypes.memmove(start, text.ljust(end - start, b"\0"), end - start)
        for found in re.finditer(
            rb"(?:^|\0)PASSWD=([^\0]*)", ctypes.string_at(variables, last - variables)
        ):
            ctypes.memset(variables + found.start(1), 0, len(found[1]))


def from_environment(warn: Callable[[str], None]) -> str | None:
    from smbfuse.cli.credentials import decode, lines_of, read_text

    if (password := os.environ.pop("PASSWD", None)) is not None:
        return password
    if descriptor := os.environ.get("PASSWD_FD"):
        try:
            with open(int(descriptor), "rb", closefd=False) as file:
                return lines_of(decode(file.readline(4096), "PASSWD_FD"))[0]
        except (OSError, ValueError):
            raise UsageError(f"PASSWD_FD={descriptor} is no readable descriptor") from None
    if path := os.environ.get("PASSWD_FILE"):
        return lines_of(read_text(path, warn))[0]
    return None


def ask(whose: str) -> str | None:
    """None without a terminal."""
    try:
        with open("/dev/tty", "r+b", buffering=0) as terminal:
            before = termios.tcgetattr(terminal)
            quiet = [*before[:3], before[3] & ~termios.ECHO, *before[4:]]
            try:
                termios.tcsetattr(terminal, termios.TCSAFLUSH, quiet)
                terminal.write(os.fsencode(f"Password for {whose}: "))
                line = terminal.readline()
            finally:
                termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
                terminal.write(b"\n")
    except (OSError, termios.error):
        return None
    return os.fsdecode(line.removesuffix(b"\n")) if line else None
