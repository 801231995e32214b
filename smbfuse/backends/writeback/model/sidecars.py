"""The files that SQLite keeps beside a database, under its name plus a suffix.

SQLite applies such a *sidecar* to whichever database has that name. One that was written for our
version would therefore destroy another client's. Three steps keep the two together:

1. An offline write to a sidecar makes its main file pending too (offline/file.py).
2. The sidecar is flushed after the main file, and so after its check for a conflict (ordering.py).
3. If the main file becomes a conflict copy, its sidecars follow it (flush/conflicts.py).
"""

from smbfuse.backends.writeback.model.node import Node

# The logs hold transactions. The third file is only an index, which readers write too.
LOG_SUFFIXES = b"-wal", b"-journal"
SUFFIXES = (*LOG_SUFFIXES, b"-shm")
DATABASE_HEADER = b"SQLite format 3\0"


def main_file_of(node: Node, suffixes: tuple[bytes, ...] = SUFFIXES) -> Node | None:
    """Return the file whose sidecar this is, if the journal keeps track of that."""
    if node.local is None or node.is_folder or not node.local.name.endswith(suffixes):
        return None
    main = node.local.folder.local_names.get(node.local.name.rpartition(b"-")[0])
    return None if main is None or main.is_folder else main


def logs_on_server(node: Node) -> list[Node]:
    """Return the nodes that are, or may be, this file's logs on the server."""
    if node.remote is None:
        return []
    folder, name = node.remote
    tables = folder.remote_names, folder.in_flight_names
    found = (table.get(name + suffix) for table in tables for suffix in LOG_SUFFIXES)
    return [log for log in found if log is not None]
