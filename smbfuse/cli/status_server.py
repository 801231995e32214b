"""The daemon's side of `smbfuse status`. It answers from memory, so also with the server gone."""

import contextlib
import dataclasses
import json
import logging
import os
import socket
from collections import deque

import trio

from smbfuse.cli import status_socket
from smbfuse.fuse.mountinfo import mounted_at
from smbfuse.vfs.filesystem import FileSystem

log = logging.getLogger(__name__)

# Throughput is the mean over about this many seconds.
_SAMPLES = 3


class StatusServer:
    def __init__(self, system: FileSystem, mountpoint: str) -> None:
        self._system = system
        self._mountpoint = mountpoint
        self._samples = deque([(trio.current_time(), 0, 0)], maxlen=_SAMPLES)

    def start(self, nursery: trio.Nursery) -> None:
        """The mount works without it, so a failure is only logged."""
        try:
            nursery.start_soon(self._serve, *self._listen())
        except OSError as error:
            log.warning("`smbfuse status` will not work: %s", error)

    def _listen(self) -> tuple[socket.socket, str]:
        mounted = mounted_at(self._mountpoint)
        for folder in status_socket.folders(os.getuid()):
            with contextlib.suppress(OSError):
                os.mkdir(folder, 0o700)
            if mounted and status_socket.is_private(folder, os.getuid()):
                prefix = status_socket.name_prefix(mounted.device)
                # Device numbers are unique among live mounts, so these are left from dead ones.
                for name in os.listdir(folder):
                    if name.startswith(prefix):
                        with contextlib.suppress(FileNotFoundError):
                            os.unlink(os.path.join(folder, name))
                path = os.path.join(folder, prefix + os.urandom(4).hex())
                listener = socket.socket(socket.AF_UNIX)
                listener.bind(path)
                listener.listen()
                listener.setblocking(False)
                return listener, path
        raise OSError("there is no private folder for its socket")

    async def _serve(self, listener: socket.socket, path: str) -> None:
        try:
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
        finally:
            listener.close()
            with contextlib.suppress(OSError):
                os.unlink(path)

    def _answer(self, connection: socket.socket) -> None:
        with connection:
            if status_socket.peer(connection)[1] in (0, os.getuid()):
                connection.send(json.dumps(self._report()).encode(), socket.MSG_DONTWAIT)

    def _report(self) -> dict[str, object]:
        link, counts = self._system.backend.status(), self._system.statistics()
        since, read, written = self._samples[0]
        seconds = max(1.0, trio.current_time() - since)
        last_error = (counts.last_error if link.connected else None) or link.last_error
        return dataclasses.asdict(link) | dataclasses.asdict(counts) | {
            "read_bytes_per_second": round((counts.bytes_read - read) / seconds),
            "written_bytes_per_second": round((counts.bytes_written - written) / seconds),
            "cache_hit_rate": _rate(counts.cache_hits, counts.cache_hits + counts.cache_misses),
            "prefetch_hit_rate": _rate(counts.prefetch_hits, counts.prefetched),
            "last_error": last_error and last_error[:1000],
        }  # fmt: skip


def _rate(hits: int, tries: int) -> float | None:
    return round(hits / tries, 3) if tries else None
