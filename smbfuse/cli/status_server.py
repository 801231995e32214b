"""The daemon's side of `smbfuse status`.

Whoever connects to the socket is sent one JSON object, and the connection is closed. The report is
made from memory alone, so it comes at once even when the server has gone.
"""

import dataclasses
import json
import logging
import os
import socket
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import trio

from smbfuse.cli import status_socket
from smbfuse.vfs.filesystem import FileSystem

log = logging.getLogger(__name__)

# The byte counts are sampled each second, and throughput is the mean over this many samples.
_SAMPLES = 3


class StatusServer:
    """Answers the mount's owner and root. Each of `extras` returns more keys for the report."""

    def __init__(
        self, system: FileSystem, mountpoint: str, extras: Sequence[Callable[[], dict[str, Any]]]
    ) -> None:
        self._extras = extras
        self._system = system
        self._mountpoint = mountpoint
        self._samples = deque([(trio.current_time(), 0, 0)], maxlen=_SAMPLES)

    def start(self, nursery: trio.Nursery) -> None:
        """Begin to listen. A failure is only logged, since the mount works without the socket."""
        try:
            nursery.start_soon(self._serve, *status_socket.listen(self._mountpoint))
        except OSError as error:
            log.warning("`smbfuse status` will not work: %s", error)

    async def _serve(self, listener: socket.socket, path: str) -> None:
        with status_socket.listening(listener, path):
            while True:
                with trio.move_on_at(self._samples[-1][0] + 1) as second:
                    await trio.lowlevel.wait_readable(listener)
                    try:
                        self._answer(listener.accept()[0])
                    except OSError:
                        await trio.sleep(0.05)
                if second.cancelled_caught:
                    counts = self._system.statistics()
                    sample = trio.current_time(), counts.bytes_read, counts.bytes_written
                    self._samples.append(sample)

    def _answer(self, connection: socket.socket) -> None:
        with connection:
            if status_socket.peer(connection)[1] in (0, os.getuid()):
                connection.send(json.dumps(self._report()).encode(), socket.MSG_DONTWAIT)

    def _report(self) -> dict[str, object]:
        link, counts = self._system.backend.status(), self._system.statistics()
        since, read, written = self._samples[0]
        seconds = max(1.0, trio.current_time() - since)
        # While the connection is down, its own error matters more than that of any request.
        last_error = (counts.last_error if link.connected else None) or link.last_error
        more = {key: value for extra in self._extras for key, value in extra().items()}
        return dataclasses.asdict(link) | dataclasses.asdict(counts) | more | {
            "read_bytes_per_second": round((counts.bytes_read - read) / seconds),
            "written_bytes_per_second": round((counts.bytes_written - written) / seconds),
            "cache_hit_rate": _rate(counts.cache_hits, counts.cache_hits + counts.cache_misses),
            "prefetch_hit_rate": _rate(counts.prefetch_hits, counts.prefetched),
            "last_error": last_error and last_error[:1000],
        }  # fmt: skip


def _rate(hits: int, tries: int) -> float | None:
    return round(hits / tries, 3) if tries else None
