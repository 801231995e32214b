import itertools
import unicodedata

from hypothesis import given
from hypothesis import strategies as st

from smbfuse.vfs.names.equivalents import spellings

# Letters with one and two marks, singletons, deprecated marks, Hangul, kana and a kanji's twin.
TRICKY = "aeK.é\u0301\u0341\u0323\u0302ệ\u212b\u212aÅ한\u1112\u1161\u11abが\u3099\ufa19神\u0344ো"


@given(st.text(TRICKY, min_size=1, max_size=4))
def test_a_name_is_among_the_spellings_of_each_of_its_forms(text):
    for form in ("NFC", "NFD"):
        parts, every = spellings(unicodedata.normalize(form, text).encode())
        name, at = text.encode(), 0
        assert every is None or name in every
        assert name.startswith(parts[0]) and name.endswith(parts[-1])
        for part in parts:
            at = name.index(part, at) + len(part)


def test_every_character_that_decomposes_is_a_spelling_of_its_parts():
    for character in map(chr, itertools.chain(range(0xB000), range(0xF900, 0x30000))):
        if (decomposed := unicodedata.normalize("NFD", character)) != character:
            assert character.encode() in spellings(decomposed.encode()).every, ascii(character)


def test_what_has_one_spelling_stays_in_the_pattern():
    parts, every = spellings("résumé день.txt".encode())
    assert parts == [b"r", b"sum", " день.txt".encode()]
    assert len(every) == 9
    assert spellings(b"\xff\xfe").every == [b"\xff\xfe"]
