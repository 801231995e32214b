"""The commands' exit codes, and the printing of failures and warnings as single, safe lines."""

import sys
from collections.abc import Iterator

# These are the codes that mount(8) expects of a helper.
OK, USAGE, FAILED = 0, 1, 32


class UsageError(Exception):
    """The command line, or a file that it names, is wrong. The command exits with `USAGE`."""


class CommandError(Exception):
    """A command could not do its work. It prints the text, and exits with `FAILED`."""


def printable(text: str) -> str:
    """Escape control characters, so that text cannot act on a terminal or forge a log line."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def complain(program: str, text: object) -> None:
    """Print one line on standard error, with the program's name before it."""
    print(f"{program}: {printable(str(text))}", file=sys.stderr, flush=True)


def causes(error: BaseException) -> Iterator[BaseException]:
    """Yield the exceptions inside any nesting of exception groups, such as trio raises."""
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from causes(inner)
    else:
        yield error
