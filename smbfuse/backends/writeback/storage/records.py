"""A node as it is stored: a JSON list, in the order of `_FIELDS`. Names are Latin-1."""

import json
from collections.abc import Mapping
from typing import Any

from smbfuse.backends.writeback.model.node import Attempt, Node, Place
from smbfuse.backends.writeback.model.patch import Piece, PieceKind
from smbfuse.vfs.backend import Attr, Changes, Owner

_FIELDS = (
    "attr", "seen", "home", "spot", "aim", "origin", "changes", "attempt", "target", "owner", "uid",
    "is_replaced", "is_private", "other_mtime",
)  # fmt: skip
# As many of the first fields of `Attr` and of `Changes`, which may therefore only grow at the end.
_ATTR, _CHANGES = 17, 6
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode

Record = dict[str, Any]


def _place(place: Place | None) -> tuple[int, str] | None:
    return place and (place.folder.number, place.name.decode("latin-1"))


def encode(node: Node) -> str:
    return _to_json((
        node.attr[:_ATTR], node.seen and node.seen[:_ATTR],
        _place(node.local), _place(node.remote), _place(node.in_flight),
        node.patch and node.patch.origin, node.changes[:_CHANGES], node.attempt,
        node.target.decode("latin-1"), node.owner[:2], node.uid, node.is_replaced,
        node.is_temporary, node.in_flight_mtime,
    ))  # fmt: skip


def decode(number: int, text: str) -> tuple[Node, Record]:
    """The node has yet to get its places and its patch."""
    record = dict(zip(_FIELDS, json.loads(text), strict=True))
    node = Node(number, Attr(*record["attr"]), record["seen"] and Attr(*record["seen"]))
    node.changes, node.owner = Changes(*record["changes"]), Owner(*record["owner"])
    node.target, node.uid = record["target"].encode("latin-1"), record["uid"]
    node.is_replaced, node.is_temporary = record["is_replaced"], record["is_private"]
    node.in_flight_mtime = record["other_mtime"]
    if record["attempt"]:
        last, end, before = record["attempt"]
        node.attempt = Attempt(
            last, end, before and Piece(before[0], PieceKind.BEFORE, *before[2:])
        )
    return node, record


def place_in(record: Record, field: str, nodes: Mapping[int, Node]) -> Place | None:
    stored = record[field]
    return None if stored is None else Place(nodes[stored[0]], stored[1].encode("latin-1"))
