"""The file `offline.json` in a disk cache: the pins, and what a mount needs to start offline.

`smbfuse cache` imports this module and has to start quickly, so it must not import trio.
"""

import contextlib
import json
import os
from typing import Any, NamedTuple

from smbfuse.backends.diskcache import location

_NAME, _VERSION = "offline.json", 1


class Pin(NamedTuple):
    """A pinned file or folder, as it was at the last look. The fields are stored by name."""

    # The path on the server, from the top of the mount.
    path: str
    complete: bool = False
    files: int = 0
    bytes: int = 0
    # Why it is not complete, if that is known.
    problem: str | None = None


class State(NamedTuple):
    pins: tuple[Pin, ...] = ()
    # `smbfuse offline` is in force. A clean unmount ends that, and a crash does not.
    is_offline_by_choice: bool = False
    # What the server last showed: the journal's fingerprint, the plain fields of `Capabilities`,
    # and the fields of `Space`.
    tree: dict[str, Any] | None = None
    capabilities: dict[str, Any] | None = None
    space: list[int] | None = None


def _is_sound(state: State) -> bool:
    numbers = [*(state.space or ()), *(each for pin in state.pins for each in pin[1:4])]
    numbers += (state.capabilities or {}).values()
    return (
        all(isinstance(pin.path, str) for pin in state.pins)
        and all(isinstance(each, int) for each in numbers)
        and isinstance(state.tree, dict | None)
    )


def load(folder: str) -> State:
    """Read the state of the cache in `folder`. Damage, or a later version, gives an empty one."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        descriptor = os.open(os.path.join(folder, _NAME), os.O_RDONLY | location.OPEN_FILE)
        with open(descriptor, "rb") as file:
            stored = json.loads(file.read() or b"")
            is_ours = os.fstat(descriptor).st_uid == os.getuid()
        if is_ours and stored.pop("version") == _VERSION:
            state = State(**stored | {"pins": tuple(Pin(**each) for each in stored["pins"])})
            if _is_sound(state):
                return state
    return State()


def save(cache: int, state: State) -> None:
    """Replace the state of the open `cache`. It raises `OSError`."""
    pins = [pin._asdict() for pin in state.pins]
    text = json.dumps(state._asdict() | {"version": _VERSION, "pins": pins})
    location.remove(new := f"{_NAME}.new", cache)
    with open(os.open(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=cache), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    try:
        os.rename(new, _NAME, src_dir_fd=cache, dst_dir_fd=cache)
    except IsADirectoryError:
        location.remove(_NAME, cache)
        os.rename(new, _NAME, src_dir_fd=cache, dst_dir_fd=cache)


def note_cleared(folder: str) -> None:
    """Keep the pins of a cache that has been emptied, for a mount to fetch again."""
    if (state := load(folder)).pins:
        cache = location.open_private(folder)
        try:
            save(cache, state._replace(pins=tuple(Pin(pin.path) for pin in state.pins)))
        finally:
            os.close(cache)
