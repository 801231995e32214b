"""Reads and changes the data that the replica has of files. Every method blocks.

Most of that data is the disk cache's, and is only referred to. The replica has blocks of its own
for what the cache does not keep: what this mount has written, what it has read of a file that is
too new or is open for writing, and what is pinned.

A block is changed in memory, and `flush` then writes it to a new file.
"""

import os

from smbfuse.backends.diskcache import location, records
from smbfuse.backends.diskcache.records import BLOCK
from smbfuse.backends.offline.files import Files, is_packed
from smbfuse.backends.offline.records import Content, new_token
from smbfuse.vfs.backend import Buffer

_MAX_LOADED = 4
# The zeros of a larger hole are not kept track of, and so cannot be read offline.
_LARGEST_HOLE = 16 << 30
# Files up to this size go into packs, if at least so many are stored together.
_LARGEST_PACKED, _FEWEST_PACKED = 8 << 10, 4
# A pack is read whole for any of its files, so it takes no more than this many.
_MOST_PACKED = 64


class _Block:
    """The bytes of one block, and the sorted ranges of them that are known."""

    __slots__ = ("data", "spans")

    def __init__(self) -> None:
        self.data = bytearray()
        self.spans: list[tuple[int, int]] = []

    def covers(self, start: int, end: int) -> bool:
        return any(first <= start and end <= last for first, last in self.spans)

    def contradicts(self, start: int, data: Buffer) -> bool:
        shared = ((max(start, a), min(start + len(data), b)) for a, b in self.spans)
        return any(self.data[a:b] != data[a - start : b - start] for a, b in shared if a < b)

    def put(self, start: int, data: Buffer) -> None:
        end = start + len(data)
        self.data += bytes(max(0, start - len(self.data)))
        self.data[start:end] = data
        apart = [(first, last) for first, last in self.spans if last < start or first > end]
        for first, last in set(self.spans).difference(apart):
            start, end = min(start, first), max(end, last)
        self.spans = sorted([*apart, (start, end)])

    def cut(self, size: int) -> None:
        del self.data[size:]
        self.spans = [(first, min(last, size)) for first, last in self.spans if first < size]


def block_count(size: int) -> int:
    return -(-size // BLOCK)


def _length(content: Content, number: int) -> int:
    return min(BLOCK, content.size - number * BLOCK)


class Contents:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._loaded: dict[tuple[Content, int], _Block] = {}
        self._changed: dict[Content, dict[int, _Block]] = {}
        # The files to remove once no stored entry refers to them.
        self.garbage: list[str] = []
        # About how many bytes `flush` will write.
        self.unsaved = 0

    def _block(self, content: Content, number: int, *, anew: bool = False) -> _Block:
        if (block := self._changed.get(content, {}).get(number)) is not None:
            return block
        if anew or (block := self._loaded.get((content, number))) is None:
            block, name = _Block(), content.blocks.get(number)
            if name == "":
                block.put(0, bytes(_length(content, number)))
            cached = content.stem and self._files.store.load(f"{content.stem}-{number}")
            for start, data in [*((name and self._files.load(name)) or ()), *(cached or ())]:
                block.put(start, data)
            if block.spans:
                if len(self._loaded) >= _MAX_LOADED:
                    del self._loaded[next(iter(self._loaded))]
                self._loaded[content, number] = block
        return block

    def _to_change(self, content: Content, number: int, *, is_replaced: bool = False) -> _Block:
        changed = self._changed.setdefault(content, {})
        if number not in changed:
            changed[number] = _Block() if is_replaced else self._block(content, number)
            self._loaded.pop((content, number), None)
            self.unsaved += len(changed[number].data) + 8192
        return changed[number]

    def read(self, content: Content, offset: int, size: int) -> bytes | None:
        """Return the range as far as the file goes, or None if any of that is missing."""
        end, parts = min(offset + size, content.size), []
        for number, start, stop in records.blocks_of(offset, end) if offset < end else ():
            if not (block := self._block(content, number)).covers(start, stop):
                # The disk cache may have added to it since it was loaded.
                block = self._block(content, number, anew=True)
            if not block.covers(start, stop):
                return None
            parts.append(block.data[start:stop])
        return b"".join(parts)

    def write(self, content: Content, offset: int, data: Buffer) -> None:
        """Apply a write of ours. The content must have been `detach`ed."""
        if offset > content.size:
            self.resize(content, offset)
        content.size = max(content.size, offset + len(data))
        self.put(content, offset, data)

    def put(self, content: Content, offset: int, data: Buffer) -> None:
        view = memoryview(data)
        for number, start, end in records.blocks_of(offset, offset + len(view)) if view else ():
            is_replaced = end - start == _length(content, number)
            self._to_change(content, number, is_replaced=is_replaced).put(
                start, view[: end - start]
            )
            self.unsaved, view = self.unsaved + end - start, view[end - start :]

    def note_read(self, content: Content, offset: int, data: Buffer) -> bool:
        """Take in what the server has sent, and return whether any of it was new.

        If it differs from what we have, the file has changed without its attributes showing that,
        as a database may. None of the rest can be believed then.
        """
        view, is_new = memoryview(data), False
        for number, start, end in records.blocks_of(offset, offset + len(view)) if view else ():
            block, part, view = (
                self._block(content, number),
                view[: end - start],
                view[end - start :],
            )
            if block.contradicts(start, part):
                self.discard(content)
            is_new |= not self._block(content, number).covers(start, end)
        if is_new:
            self.put(content, offset, data)
        return is_new

    def resize(self, content: Content, size: int) -> None:
        """Apply a truncation of ours. The content must have been `detach`ed."""
        old = content.size
        last, rest = divmod(min(old, size), BLOCK)
        block = self._to_change(content, last) if rest and size != old else None
        content.size = size
        if size < old:
            numbers = {*content.blocks, *self._changed.get(content, ())}
            self._drop(content, [number for number in numbers if number >= block_count(size)])
            if block is not None:
                block.cut(rest)
        elif size - old <= _LARGEST_HOLE:
            content.blocks |= dict.fromkeys(range(block_count(old), block_count(size)), "")
            if block is not None:
                block.put(rest, bytes(_length(content, last) - rest))

    def _drop(self, content: Content, numbers: list[int]) -> None:
        for number in numbers:
            if name := content.blocks.pop(number, None):
                self.garbage.append(name)
            content.partial.discard(number)
            self._changed.get(content, {}).pop(number, None)
        self._loaded = {key: each for key, each in self._loaded.items() if key[0] is not content}

    def discard(self, content: Content) -> None:
        """Forget all the data. The disk cache's files are left to the cache."""
        self._drop(content, [*content.blocks, *self._changed.get(content, ())])
        content.stem = None

    def share(self, content: Content, number: int) -> bool:
        """Make the disk cache's file for a block the replica's too, if it has one."""
        cached = f"{content.stem}-{number}"
        name = f"{content.token}{new_token()[:6]}.{os.path.basename(cached)}"
        if is_linked := self._files.link(cached, name, content.is_pinned):
            content.blocks[number] = name
            content.partial.add(number)
        return is_linked

    def keep(self, content: Content, offset: int, data: Buffer) -> None:
        """Store a whole block, in one file with the disk cache if that has it too."""
        number = offset // BLOCK
        cached = content.stem and self._files.store.load(f"{content.stem}-{number}")
        if cached and records.pieces(cached, 0, len(data)) and self.share(content, number):
            content.partial.discard(number)
        else:
            self.put(content, offset, data)

    def cached_blocks(self, content: Content) -> list[int]:
        """List the blocks for which the disk cache has a file."""
        if content.stem is None:
            return []
        cache, (folder, stem) = self._files.store.descriptor, os.path.split(content.stem)
        if content.size <= BLOCK:
            return [0] * (content.size > 0 and os.access(f"{content.stem}-0", 0, dir_fd=cache))
        ends = (name.removeprefix(f"{stem}-") for name in location.names_in(folder, cache))
        return [int(end) for end in ends if end.isascii() and end.isdigit()]

    def adopt(self, content: Content) -> bool:
        """Keep what the disk cache has of the content, and return whether that was anything new."""
        numbers = [
            number
            for number in self.cached_blocks(content)
            if number in content.partial or number not in content.blocks
        ]
        for number in numbers:
            is_known = number in content.blocks or number in self._changed.get(content, ())
            if is_known or not self.share(content, number):
                self._loaded.pop((content, number), None)
                self._to_change(content, number)
        return bool(numbers)

    def detach(self, content: Content) -> None:
        """Prepare for a change, after which the disk cache's files are of another version."""
        self.adopt(content)
        content.stem = None

    def has_any(self, content: Content) -> bool:
        is_own = not content.size or content.blocks or self._changed.get(content)
        return bool(is_own or self.cached_blocks(content))

    def is_whole(self, content: Content, *, verifies: bool = False) -> bool:
        """Whether the replica's own blocks hold all of it. `verifies` reads each of them."""
        changed, count = self._changed.get(content, {}), block_count(content.size)
        if len(content.blocks.keys() | changed.keys()) < count:
            return False
        for number in range(count) if verifies else {*content.partial, *changed}:
            if number in changed:
                is_covered = changed[number].covers(0, _length(content, number))
            elif name := content.blocks[number]:
                extents = self._files.load(name) or ()
                is_covered = records.pieces(extents, 0, _length(content, number)) is not None
            else:
                is_covered = True
            if not is_covered:
                return False
            content.partial.discard(number)
        return True

    def forget_blocks(self, content: Content, names: set[str]) -> None:
        self._drop(content, [number for number, name in content.blocks.items() if name in names])

    def unpack(self, content: Content) -> bool:
        """Take a file out of its pack, so that it can be pinned. Return whether it was in one."""
        if was_packed := is_packed(content.blocks.get(0, "")):
            self._to_change(content, 0)
            del content.blocks[0]
        return was_packed

    def _pack_small_files(self) -> None:
        small = [
            (content, blocks[0])
            for content, blocks in self._changed.items()
            if 0 < content.size <= _LARGEST_PACKED and not (content.is_pinned or content.blocks)
            if 0 in blocks and blocks[0].spans == [(0, content.size)]
        ]
        for start in range(0, len(small) - _FEWEST_PACKED + 1, _MOST_PACKED):
            group = small[start : start + _MOST_PACKED]
            names = self._files.pack([block.data for _, block in group])
            for (content, _), name in zip(group, names, strict=False):
                content.blocks[0] = name
                content.partial.clear()
                del self._changed[content]

    def flush(self, has_room: bool, fair_share: int) -> None:
        """Store the changed blocks. Without room they become unknown."""
        if has_room:
            self._pack_small_files()
        for content, blocks in self._changed.items():
            for number, block in blocks.items():
                if old := content.blocks.pop(number, None):
                    self.garbage.append(old)
                name, view = f"{content.token}-{new_token()[:8]}", memoryview(block.data)
                extents = [(start, view[start:end]) for start, end in block.spans]
                is_expendable = number * BLOCK > fair_share
                content.partial.discard(number)
                if has_room and self._files.write(name, content.is_pinned, extents, is_expendable):
                    content.blocks[number] = name
                    if not block.covers(0, _length(content, number)):
                        content.partial.add(number)
        self._changed, self.unsaved = {}, 0
