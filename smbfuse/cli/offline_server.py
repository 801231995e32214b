"""The daemon's handlers for `smbfuse offline`, `online`, `pin` and `unpin`."""

import contextlib
import errno
import os

import trio

from smbfuse.backends.offline.backend import OfflineBackend
from smbfuse.backends.offline.pins import DoesNotFit
from smbfuse.backends.offline.state import Pin
from smbfuse.cli.control_server import ControlServer
from smbfuse.cli.errors import UsageError
from smbfuse.cli.json_lines import Message
from smbfuse.cli.status import size_text
from smbfuse.vfs.backend import Backend, FsError, HostDown, Path, path_of, path_text
from smbfuse.vfs.filesystem import FileSystem

# `smbfuse online` waits this long for the server, so that the next command finds the mount online.
_CONNECT_SECONDS = 5.0


class OfflineCommands:
    def __init__(
        self, system: FileSystem, backend: Backend, mountpoint: str, server: ControlServer
    ) -> None:
        assert isinstance(backend, OfflineBackend)
        self._system, self._backend, self._mountpoint = system, backend, mountpoint
        self._connectivity, self._pins = backend.parts.connectivity, backend.pins
        server.handlers |= {
            "offline": self._offline, "online": self._online, "pin": self._pin,
            "unpin": self._unpin, "refresh": self._refresh,
        }  # fmt: skip
        server.progress = lambda: vars(self._pins.progress)

    def report(self) -> Message:
        """Return the keys that `smbfuse status` adds."""
        pins = self._backend.replica.state.pins
        return {
            "offline": self._connectivity.is_offline,
            "offline_by_choice": self._connectivity.is_offline_by_choice,
            "pins": len(pins),
            "incomplete_pins": sum(not pin.complete for pin in pins),
        }

    async def _remember_choice(self) -> None:
        replica = self._backend.replica
        replica.update_state(is_offline_by_choice=self._connectivity.is_offline_by_choice)
        await replica.commit()

    async def _offline(self) -> Message:
        await self._connectivity.go_offline()
        await self._remember_choice()
        return {}

    async def _online(self) -> Message:
        self._connectivity.go_online()
        await self._remember_choice()
        with trio.move_on_after(_CONNECT_SECONDS):
            await self._connectivity.await_offline(False)
        return {"offline": self._connectivity.is_offline, "why": self._backend.status().last_error}

    def _shown(self, path: Path) -> str:
        return os.path.join(self._mountpoint, path_text(path)).rstrip("/")

    async def _on_server(self, text: str) -> Path:
        stored = await self._system.stored_path(path_of(text))
        return await self._backend.server_path_of(stored)

    async def _pin(self, paths: list[str]) -> Message:
        pinned = []
        for text in paths:
            try:
                await self._backend.stat(await self._system.stored_path(path_of(text)))
            except FsError as error:
                why = (
                    "the mount is offline"
                    if isinstance(error, HostDown)
                    else os.strerror(error.code)
                )
                raise FsError(
                    error.code, f"cannot pin {self._shown(path_of(text))}: {why}"
                ) from None
            pinned.append(await self._on_server(text))
        try:
            return _incomplete(await self._pins.add(pinned))
        except DoesNotFit as error:
            others = f", of which other pins take {size_text(error.others)}" * bool(error.others)
            raise FsError(
                errno.ENOSPC,
                f"nothing was pinned: that needs {size_text(error.needed)}, and the cache has "
                f"{size_text(error.room)} for pins{others}; raise diskcache_limit=, or make room",
            ) from None

    async def _unpin(self, paths: list[str]) -> Message:
        unpinned: list[Path] = []
        for text in paths:
            path = path_of(text)
            if not self._pins.beneath(path):
                with contextlib.suppress(FsError):
                    path = await self._on_server(text)
            if not (beneath := self._pins.beneath(path)):
                above = self._pins.covering(path)
                part = "" if above is None else f" by itself, but as a part of {self._shown(above)}"
                raise UsageError(f"{self._shown(path)} is not pinned{part}")
            unpinned += [path] if path in beneath else beneath
        await self._pins.remove(unpinned)
        return {}

    async def _refresh(self) -> Message:
        return _incomplete([] if self._connectivity.is_offline else await self._pins.refresh())


def _incomplete(pins: list[Pin]) -> Message:
    return {"incomplete": [pin._asdict() for pin in pins if not pin.complete]}
