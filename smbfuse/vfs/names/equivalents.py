"""Works out all the canonically equivalent Unicode spellings of a name.

A program may ask for `é` as one code point while the server stores `e` and a combining accent, or
any mixture in a longer name. Servers compare bytes, so the lookup fails. Listing the folder would
find the file, but is slow if the folder is large. With these spellings the back end can search for
just this name.

The name is decomposed and cut into clusters, each a letter with its marks. A cluster's spellings
are found by trying every way to compose it, and the name's are all their combinations.
"""

import functools
import itertools
import math
import unicodedata
from collections.abc import Iterator

from smbfuse.vfs.backend import Spellings

# Asking for more names than this is no cheaper than a listing.
_MAX_SPELLINGS = 512
# The spellings of a cluster with more code points than this are not worked out.
_MAX_CLUSTER = 5
_HANGUL = range(0xAC00, 0xD7A4)
# No character beyond these has a canonical decomposition.
_DECOMPOSABLE = (range(0xC0, 0x3100), range(0xF900, 0xFB50), range(0x10000, 0x1E000),
                 range(0x2F800, 0x2FA1E))  # fmt: skip


def _nfd(text: str) -> str:
    return unicodedata.normalize("NFD", text)


@functools.cache
def _composed_by_first() -> dict[str, list[str]]:
    """Index the characters that decompose, except Hangul, by the first character that they give."""
    found: dict[str, list[str]] = {}
    for character in map(chr, itertools.chain(*_DECOMPOSABLE)):
        if not unicodedata.is_normalized("NFD", character):
            found.setdefault(_nfd(character)[0], []).append(character)
    return found


def _clusters(decomposed: str) -> Iterator[str]:
    """Cut the text wherever no composed character could span the cut."""
    start = 0
    for index in range(1, len(decomposed)):
        character = decomposed[index]
        is_jamo_tail = "\u1160" <= character <= "\u11ff"
        if character.isascii() or not (
            is_jamo_tail or unicodedata.category(character)[0] == "M" or character in _seconds()
        ):
            yield decomposed[start:index]
            start = index
    yield decomposed[start:]


@functools.cache
def _seconds() -> frozenset[str]:
    """Return the characters that occur in some decomposition other than at its start."""
    every = itertools.chain(*_composed_by_first().values())
    return frozenset(part for character in every for part in _nfd(character)[1:])


def _arrangements(rest: str) -> Iterator[str]:
    """Yield every string whose characters decompose to those of `rest`, in any order."""
    if not rest:
        yield ""
    for first in set(rest):
        syllables = {unicodedata.normalize("NFC", rest[:end])[0] for end in (2, 3)}
        hangul = [each for each in syllables if ord(each) in _HANGUL and first == rest[0]]
        for character in (first, *_composed_by_first().get(first, ()), *hangul):
            left = rest
            for part in _nfd(character):
                if part not in left:
                    break
                left = left.replace(part, "", 1)
            else:
                yield from (character + tail for tail in _arrangements(left))


@functools.lru_cache(maxsize=4096)
def _forms(cluster: str) -> tuple[str, ...] | None:
    """Return the spellings of one decomposed cluster, or None if it is too long."""
    if len(cluster) > _MAX_CLUSTER:
        return None
    return tuple(sorted({each for each in _arrangements(cluster) if _nfd(each) == cluster}))


def spellings(name: bytes) -> Spellings:
    def encoded(text: str) -> bytes:
        return text.encode("utf-8", "surrogateescape")

    forms = [_forms(each) for each in _clusters(_nfd(name.decode("utf-8", "surrogateescape")))]
    parts = [""]
    for choices in forms:
        if choices is not None and len(choices) == 1:
            parts[-1] += choices[0]
        elif parts[-1] or len(parts) == 1:
            parts.append("")
    known = [choices for choices in forms if choices is not None]
    every = None
    if len(known) == len(forms) and math.prod(map(len, known)) <= _MAX_SPELLINGS:
        every = [encoded("".join(each)) for each in itertools.product(*known)]
    return Spellings([encoded(part) for part in parts], every)
