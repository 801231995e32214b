"""Parses an fstab, in the format of fstab(5).

Each line keeps its original bytes and the position of each field, so that `smbfuse migrate` can
change one field and leave all else as it was, even bytes that are not UTF-8.
"""

import itertools
import os
import re
from typing import NamedTuple

from smbfuse.cli import options
from smbfuse.mountinfo import unescaped

DEFAULT = "/etc/fstab"

_FIELD = re.compile(rb"[^ \t\r\n]+")


class FstabLine(NamedTuple):
    number: int
    raw: bytes
    # These are the start and end of each field in `raw`. A comment or a blank line has none.
    spans: list[tuple[int, int]]

    def _field(self, index: int) -> str:
        return unescaped(self.raw[slice(*self.spans[index])]) if index < len(self.spans) else ""

    @property
    def source(self) -> str:
        return self._field(0)

    @property
    def target(self) -> str:
        return self._field(1)

    @property
    def kind(self) -> str:
        return self._field(2)

    @property
    def option_text(self) -> str:
        return self._field(3)

    @property
    def numbers(self) -> list[str]:
        """The fields for dump and fsck, as far as they come before a trailing comment."""
        rest = map(self._field, range(4, min(len(self.spans), 6)))
        return list(itertools.takewhile(lambda field: not field.startswith("#"), rest))

    @property
    def items(self) -> list[tuple[str, str | None]]:
        return list(options.split(self.option_text))

    def has(self, flag: str) -> bool:
        return (flag, None) in self.items

    def is_at(self, mountpoint: str) -> bool:
        target = self.target
        return os.path.normpath(target) == mountpoint or os.path.realpath(target) == mountpoint


def lines(data: bytes) -> list[FstabLine]:
    """Split an fstab into lines, whose `raw` bytes add up to exactly `data`."""
    found = []
    for number, raw in enumerate(re.findall(rb"[^\n]*\n|[^\n]+", data), 1):
        is_comment = raw.lstrip().startswith(b"#")
        spans = [] if is_comment else [field.span() for field in _FIELD.finditer(raw)]
        found.append(FstabLine(number, raw, spans))
    return found


def precedes_network(line: FstabLine) -> bool:
    """Whether systemd would mount this line at boot without waiting for the network.

    This assumes that systemd does not know the line's type as a network file system.
    """
    waits = any(
        name in ("x-systemd.after", "x-systemd.requires") and value == "network-online.target"
        for name, value in line.items
    )
    is_at_boot = not line.has("noauto") or line.has("x-systemd.automount")
    return is_at_boot and not (waits or line.has("_netdev"))
