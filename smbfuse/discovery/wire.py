"""Bounds-checked reading of what anyone on the network may have sent."""

import struct
from collections.abc import Sequence
from typing import Any


class Malformed(ValueError):
    """A datagram that breaks its protocol. It is dropped."""


class Reader:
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
        """Some senders leave out the last NUL of a message."""
        text = self.data[self.position :].partition(b"\0")[0]
        self.position += len(text) + 1
        return text


def address_text(peer: Sequence[object]) -> str:
    """A socket address without its port. A link-local one keeps its interface."""
    address = str(peer[0])
    return f"{address}%{peer[3]}" if len(peer) == 4 and peer[3] and "%" not in address else address
