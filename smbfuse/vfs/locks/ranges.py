"""A table of POSIX byte-range locks among the programs of this machine. It does no I/O."""

from collections.abc import Hashable, Iterable

from smbfuse.vfs.backend import Range


def overlaps(one: Range, other: Range) -> bool:
    return one.start < other.end and other.start < one.end


def without(held: Iterable[Range], start: int, end: int) -> list[Range]:
    """Return `held` with the bytes from `start` to `end` cut out."""
    rest = []
    for lock in held:
        if lock.start < start:
            rest.append(lock._replace(end=min(lock.end, start)))
        if lock.end > end:
            rest.append(lock._replace(start=max(lock.start, end)))
    return rest


def union(locks: Iterable[Range]) -> list[Range]:
    """Merge locks into a sorted, disjoint list. Where they overlap, exclusive wins."""
    ordered = sorted(locks)
    exclusive = _merged(lock for lock in ordered if lock.exclusive)
    shared = _merged(lock for lock in ordered if not lock.exclusive)
    for lock in exclusive:
        shared = without(shared, lock.start, lock.end)
    return sorted(exclusive + shared)


def _merged(ordered: Iterable[Range]) -> list[Range]:
    merged: list[Range] = []
    for lock in ordered:
        if merged and lock.start <= merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(lock.end, merged[-1].end))
        else:
            merged.append(lock)
    return merged


class LockTable:
    """One file's locks, by owner. A new lock replaces whatever its owner held in that range."""

    def __init__(self) -> None:
        self._held: dict[Hashable, list[Range]] = {}

    def __bool__(self) -> bool:
        return bool(self._held)

    def held_by(self, owner: Hashable) -> list[Range]:
        return self._held.get(owner, [])

    def conflict(self, owner: Hashable, wanted: Range) -> tuple[Hashable, Range] | None:
        for other, locks in self._held.items():
            for lock in locks:
                if (
                    other != owner
                    and (lock.exclusive or wanted.exclusive)
                    and overlaps(lock, wanted)
                ):
                    return other, lock
        return None

    def lock(self, owner: Hashable, wanted: Range) -> None:
        self._held[owner] = self._after(owner, wanted)

    def unlock(self, owner: Hashable, start: int, end: int) -> None:
        if rest := without(self.held_by(owner), start, end):
            self._held[owner] = rest
        else:
            self._held.pop(owner, None)

    def combined(self) -> list[Range]:
        """Return what the server must hold for all the owners together."""
        return union(lock for locks in self._held.values() for lock in locks)

    def combined_with(self, owner: Hashable, wanted: Range) -> list[Range]:
        """Return what `combined` would be after `lock`, without changing the table."""
        held = {**self._held, owner: self._after(owner, wanted)}
        return union(lock for locks in held.values() for lock in locks)

    def _after(self, owner: Hashable, wanted: Range) -> list[Range]:
        return union([*without(self.held_by(owner), wanted.start, wanted.end), wanted])
