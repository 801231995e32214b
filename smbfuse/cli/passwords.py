"""Gets a password from the environment or the terminal, and keeps passwords out of `ps`."""

import contextlib
import os
import re
import sys
import termios
from collections.abc import Callable

from smbfuse.cli.errors import UsageError

# This matches `password=x`, `user=name%x` and `smb://name:x@`. The first two are masked to the end
# of the argument, since what follows a comma may be more of the password.
_IN_ARGUMENT = re.compile(
    r"(\bpass(?:word)?2?=|\buser(?:name)?=[^,%]*%).*|(\bsmb://[^/:]*:).*(?=@)",
    re.DOTALL | re.IGNORECASE,
)


def masked(argument: str) -> str:
    """Replace any password in a command-line argument with an asterisk."""
    return _IN_ARGUMENT.sub(lambda found: (found[1] or found[2]) + "*", argument)


def hide_from_process_list() -> None:
    """Blank out the passwords that /proc shows in our arguments and in the variable PASSWD.

    The kernel reads both from this process's own memory, so we overwrite them there. Python has
    made its own copies, and `sys.argv` and `os.environ` keep the real values.
    """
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
    """Return the password from PASSWD, PASSWD_FD or PASSWD_FILE, as mount.cifs does."""
    from smbfuse.cli.credentials import decode, lines_of

    if (password := os.environ.pop("PASSWD", None)) is not None:
        return password
    if descriptor := os.environ.get("PASSWD_FD"):
        try:
            with open(int(descriptor), "rb", closefd=False) as file:
                return lines_of(decode(file.readline(4096), "PASSWD_FD"))[0]
        except (OSError, ValueError):
            raise UsageError(f"PASSWD_FD={descriptor} is no readable descriptor") from None
    return from_file(path, warn) if (path := os.environ.get("PASSWD_FILE")) else None


def from_file(path: str, warn: Callable[[str], None] = lambda _: None) -> str:
    from smbfuse.cli.credentials import lines_of, read_text

    return lines_of(read_text(path, warn))[0]


def ask(whose: str) -> str | None:
    """Prompt for a password on the terminal. Returns None if there is no terminal, or no input."""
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
