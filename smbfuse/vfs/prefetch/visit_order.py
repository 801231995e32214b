"""Learns the order in which a program visits the names of a folder. It does no I/O.

Programs sort by bytes, by the locale's rules, by inode number, by time and so on. We keep the
current sort key until the program takes a step that contradicts it, and then choose the key that
fits its last steps best.
"""

import os
import re
import stat
import unicodedata
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from smbfuse.vfs.backend import Attr, Entry

Key = Callable[[bytes, Attr], Any]

# The number of recent steps by which an order is judged.
_REMEMBERED = 12
_MAX_COMPARED = 2000
_PUNCTUATION, _DIGITS = re.compile(r"[\W_]+"), re.compile(r"\d+")
_ACCENTS = re.compile("[\u0300-\u036f]+")


def by_name(name: bytes, attr: Attr) -> bytes:
    return name


def _by_inode(name: bytes, attr: Attr) -> int:
    return attr.file_id


def _folded(name: bytes) -> str:
    return _ACCENTS.sub("", unicodedata.normalize("NFD", os.fsdecode(name))).casefold()


def _by_letters(name: bytes, attr: Attr) -> tuple[str, bytes]:
    return _PUNCTUATION.sub("", _folded(name)), name.swapcase()


def _caseless(name: bytes, attr: Attr) -> tuple[str, bytes]:
    return _folded(name), name.swapcase()


def _by_numbers(name: bytes, attr: Attr) -> str:
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), _folded(name))


def _backwards(name: bytes, attr: Attr) -> tuple[int, ...]:
    return (*(-byte for byte in name), 1)


def _newest_first(name: bytes, attr: Attr) -> tuple[int, bytes]:
    return -attr.mtime, name


def _oldest_first(name: bytes, attr: Attr) -> tuple[int, bytes]:
    return attr.mtime, name


# The likeliest come first: bytes for find and the C locale, letters for ls and globs in other
# locales, inode numbers for cp, and then the orders of file managers.
_KEYS: tuple[Key, ...] = (
    by_name, _by_letters, _caseless, _by_inode, _by_numbers, _backwards, _newest_first,
    _oldest_first,
)  # fmt: skip


def _files_first(key: Key) -> Key:
    return lambda name, attr: (stat.S_ISDIR(attr.mode), key(name, attr))


_WITH_FILES_FIRST = {key: _files_first(key) for key in _KEYS}


def _skipped(key: Key, one: Entry, other: Entry, folder: Mapping[bytes, Attr]) -> int:
    low, high = key(*one), key(*other)
    return sum(low < key(*entry) < high for entry in folder.items())


class VisitOrder:
    def __init__(self) -> None:
        self._within: Key = by_name
        self._takes_files_first = False
        self._steps: deque[tuple[Entry, Entry]] = deque(maxlen=_REMEMBERED)

    @property
    def key(self) -> Key:
        return _WITH_FILES_FIRST[self._within] if self._takes_files_first else self._within

    def note_step(self, one: Entry, other: Entry, folder: Mapping[bytes, Attr]) -> bool:
        """Note that the program went from `one` to `other`. `folder` has the entries of the folder
        that holds both, or is empty if those are not known.

        Return True if the step shows that we had the wrong order, and another one fits exactly.
        """
        leaves_folder, enters_folder = stat.S_ISDIR(one.attr.mode), stat.S_ISDIR(other.attr.mode)
        if leaves_folder == enters_folder:
            self._steps.append((one, other))
            if self._within(*one) > self._within(*other):
                self._within = key = self._best(one, other, folder)
                is_comparable = 0 < len(folder) <= _MAX_COMPARED
                return is_comparable and not (
                    self._misses(key) or _skipped(key, one, other, folder)
                )
        elif leaves_folder:
            self._takes_files_first = False
        elif self._within(*one) > self._within(*other):
            # It takes all the files of a folder before its subfolders, as rsync does.
            self._takes_files_first = True
        return False

    def _best(self, one: Entry, other: Entry, folder: Mapping[bytes, Attr]) -> Key:
        # After a few steps several orders fit by chance, but only the right one skips nothing.
        fitting = [key for key in _KEYS if not self._misses(key)]
        if len(fitting) > 1 and len(folder) <= _MAX_COMPARED:
            return min(fitting, key=lambda key: _skipped(key, one, other, folder))
        return min(_KEYS, key=self._misses)

    def _misses(self, key: Key) -> int:
        return sum(key(*one) > key(*other) for one, other in self._steps)
