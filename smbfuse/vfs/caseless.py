"""Case folding, for guessing which names a server that ignores case may confuse."""

import unicodedata


def caseless(name: bytes) -> bytes:
    """Return a key that is equal for any two names that such a server might take for one.

    Servers differ in what they fold, so this errs on the side of folding too much.
    """
    if name.isascii():
        return name.lower()
    text = unicodedata.normalize("NFD", name.decode(errors="surrogateescape"))
    return text.upper().casefold().encode(errors="surrogateescape")
