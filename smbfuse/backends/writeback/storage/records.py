"""The stored form of a node: one JSON list, in the column `nodes.record`.

Values are stored by position, and journals that earlier versions wrote must still open. So the
tuples of names below define the format, and never change their order. They are deliberately not
derived from `Attr` and the other classes, which are free to gain fields or to reorder them. A field
that is not named here is not stored, and has its default value after a restart.

File names are bytes. They are stored as Latin-1, which maps every byte to one character.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, Generic, TypeVar

from smbfuse.backends.writeback.model import states
from smbfuse.backends.writeback.model.node import Attempt, Node, Place
from smbfuse.backends.writeback.model.patch import Patch, Piece, PieceKind
from smbfuse.vfs.backend import Attr, Changes, Owner

T = TypeVar("T")
Record = dict[str, Any]


class _StoredForm(Generic[T]):
    """Converts between an object and the list of those of its fields that are stored."""

    def __init__(self, *fields: str) -> None:
        self._fields = fields
        self.encode: Callable[[T], tuple[Any, ...]] = attrgetter(*fields)

    def decode(self, make: Callable[..., T], values: Sequence[Any]) -> T:
        return make(**dict(zip(self._fields, values, strict=False)))


_ATTR = _StoredForm[Attr](
    "mode", "size", "atime", "mtime", "ctime", "file_id", "nlink", "uid", "gid", "rdev",
    "allocated", "version", "remote", "has_unlisted", "born", "born_may_move", "born_is_doubtful",
)  # fmt: skip
_CHANGES = _StoredForm[Changes]("size", "mode", "uid", "gid", "atime", "mtime")
_OWNER = _StoredForm[Owner]("uid", "gid")
_PIECE = _StoredForm[Piece]("number", "kind", "offset", "size")
# `origin` is null unless the node has a patch, whose pieces are in a table of their own.
_NODE = (
    "attr", "seen", "local", "remote", "in_flight", "origin", "changes", "attempt", "target",
    "owner", "uid", "is_replaced", "is_temporary", "in_flight_mtime",
)  # fmt: skip
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def _place(place: Place | None) -> tuple[int, str] | None:
    return place and (place.folder.number, place.name.decode("latin-1"))


def _encode_owner(node: Node) -> tuple[Any, ...]:
    """A saved file has a third value, which earlier versions ignore."""
    if not (owner := node.owner).acl_from:
        return _OWNER.encode(owner)
    return *_OWNER.encode(owner), {
        "version": 1, "acl_from": owner.acl_from.decode("latin-1"), "acl": owner.acl.hex(),
        "predecessor": node.predecessor and node.predecessor.number,
    }  # fmt: skip


def restore_save(node: Node, record: Record, nodes: Mapping[int, Node]) -> None:
    """Give a saved file its predecessor. `nodes` has every node by number."""
    for save in record["owner"][2:3]:
        node.note_acl_from(save["acl_from"].encode("latin-1"))
        node.succeed(nodes.get(save["predecessor"]), bytes.fromhex(save["acl"]))


def encode(node: Node) -> str:
    attempt = node.attempt
    return _to_json((
        _ATTR.encode(node.attr), node.seen and _ATTR.encode(node.seen),
        _place(node.local), _place(node.remote), _place(node.in_flight),
        node.patch and node.patch.origin, _CHANGES.encode(node.changes),
        attempt and (attempt.last, attempt.end, attempt.before and _PIECE.encode(attempt.before)),
        node.target.decode("latin-1"), _encode_owner(node), node.uid,
        node.is_replaced, node.is_temporary, node.in_flight_mtime,
    ))  # fmt: skip


def decode(number: int, text: str) -> tuple[Node, Record]:
    """Build a node, apart from its places and the pieces of its patch.

    A place refers to another node, so call `places` with the record once all nodes are decoded.
    """
    record = dict(zip(_NODE, json.loads(text), strict=True))
    seen = record["seen"] and _ATTR.decode(Attr, record["seen"])
    node = Node(number, _ATTR.decode(Attr, record["attr"]), seen)
    node.changes = _CHANGES.decode(Changes, record["changes"])
    node.owner, node.uid = _OWNER.decode(Owner, record["owner"]), record["uid"]
    node.target, node.in_flight_mtime = (
        record["target"].encode("latin-1"),
        record["in_flight_mtime"],
    )
    node.patch = None if record["origin"] is None else Patch(record["origin"])
    if record["attempt"]:
        last, end, before = record["attempt"]
        before = before and _PIECE.decode(Piece, before)._replace(kind=PieceKind.BEFORE)
        node.attempt = Attempt(last=last, end=end, before=before)
    if record["local"]:
        node.local_state = states.VISIBLE
    else:
        node.local_state = states.REPLACED if record["is_replaced"] else states.REMOVED
    if record["remote"]:
        node.remote_state = states.TEMPORARY if record["is_temporary"] else states.PRESENT
    return node, record


def places(record: Record, nodes: Mapping[int, Node]) -> list[Place | None]:
    """Return the local, the remote and the in-flight place. `nodes` has every node by number."""
    stored = (record[field] for field in ("local", "remote", "in_flight"))
    return [each and Place(nodes[each[0]], each[1].encode("latin-1")) for each in stored]
