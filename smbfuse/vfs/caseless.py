"""Which names a server that ignores case may take for one. Each draws its own line within that."""

import unicodedata


def caseless(name: bytes) -> bytes:
    if name.isascii():
        return name.lower()
    text = unicodedata.normalize("NFD", name.decode(errors="surrogateescape"))
    return text.upper().casefold().encode(errors="surrogateescape")
