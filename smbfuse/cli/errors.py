"""Exit codes, and failures as one clear line."""

import sys
from collections.abc import Iterator

OK, USAGE, FAILED = 0, 1, 32


class UsageError(Exception):
    """The command line, or a file that it names, is wrong."""


def printable(text: str) -> str:
    """Text from a user or a server must not act on a terminal, or forge a log line."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def complain(program: str, text: object) -> None:
    print(f"{program}: {printable(str(text))}", file=sys.stderr, flush=True)


def causes(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from causes(inner)
    else:
        yield error
