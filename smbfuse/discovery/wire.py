"""Bounds-checked reading of what anyone on the network may have sent."""

import struct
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
