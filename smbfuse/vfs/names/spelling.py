"""Decides which spellings of a name reach the same file, and which one is shown.

A name can be written in composed (NFC) or decomposed (NFD) Unicode, and clients differ in which
they store. Unless `normalize=none`, either form finds the file. With `normalize=nfc` or `nfd`,
names are also created and listed in that form. With `nocase`, case is ignored as well.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from smbfuse.vfs.settings import VfsSettings

# macOS does not normalize these ranges. Doing so would rewrite the kanji in people's names.
_KEPT_RANGES = re.compile("([\u2000-\u2fff\uf900-\ufaff\U0002f800-\U0002faff]+)")


def _text(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


class Spelling:
    """Applies the options `normalize=` and `nocase`."""

    def __init__(self, settings: VfsSettings) -> None:
        self.ignores_case = settings.ignore_case
        self._equates_forms = settings.normalize != "none"
        self._form: Literal["NFC", "NFD"] | None = None
        if settings.normalize in ("nfc", "nfd"):
            self._form = "NFC" if settings.normalize == "nfc" else "NFD"

    def has_other_forms(self, name: bytes) -> bool:
        return self._equates_forms and not name.isascii()

    def is_ambiguous(self, name: bytes) -> bool:
        """Return whether another spelling could reach the same file."""
        return self.ignores_case or self.has_other_forms(name)

    def key(self, name: bytes) -> bytes:
        """Return a value that is equal for all the spellings that find one file."""
        if name.isascii():
            return name.lower() if self.ignores_case else name
        text = _text(name)
        if self._equates_forms:
            text = unicodedata.normalize("NFD", text)
        if self.ignores_case:
            # Fold one character at a time, as servers do, so that `ß` does not match `ss`.
            text = "".join(_fold(character) for character in text)
        return _bytes(text)

    def normalized(self, name: bytes) -> bytes:
        """Return the spelling under which a name is created and listed."""
        if self._form is None or name.isascii():
            return name
        parts = _KEPT_RANGES.split(_text(name))
        parts[::2] = [unicodedata.normalize(self._form, part) for part in parts[::2]]
        return _bytes("".join(parts))

    def shown(self, stored: Sequence[bytes]) -> Sequence[bytes]:
        """Return the names to list for a folder. Equivalent names in one folder keep their stored
        spellings, so that they stay distinct."""
        if self._form is None:
            return stored
        keys = [self.key(name) for name in stored]
        count = Counter(keys)
        return [
            self.normalized(name) if count[key] == 1 else name
            for name, key in zip(stored, keys, strict=True)
        ]


def _fold(character: str) -> str:
    upper = character.upper()
    return upper.lower() if len(upper) == 1 else character
