"""Helpers for the discovery protocols' parsers, whose input may come from anyone on the network.

Every read is checked against the end of the data, and a failure raises `Malformed`, which the
receiving loops catch in order to drop the datagram.
"""

import struct
from collections.abc import Sequence
from typing import Any


class Malformed(ValueError):
    """A datagram that breaks its protocol. It is dropped."""


class Reader:
    """Reads the fields of a message one after another, with bounds checks."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data = data
        self.position = position

    def take(self, size: int) -> bytes:
        end = self.position + size
        if end > len(self.data):
            raise Malformed("truncated")
        taken, self.position = self.data[self.position : end], end
        return taken

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def until_nul(self) -> bytes:
        """Read up to a NUL, or to the end: some senders leave out the last NUL of a message."""
        text = self.data[self.position :].partition(b"\0")[0]
        self.position += len(text) + 1
        return text


def address_text(peer: Sequence[object]) -> str:
    """Return a socket address as text, without its port. An IPv6 scope is appended after `%`."""
    address = str(peer[0])
    return f"{address}%{peer[3]}" if len(peer) == 4 and peer[3] and "%" not in address else address
