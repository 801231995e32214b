"""The stored form of a node does not depend on how the classes in memory order their fields."""

import collections
import json

import pytest

from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage import records
from smbfuse.vfs.backend import Attr

# Every value differs from its neighbours, so that a swap shows. Never change this record.
RECORD = (
    "[[33188,1,2,3,4,5,6,7,8,9,10,11,true,false,12,true,false],"
    "[33152,21,22,23,24,25,26,27,28,29,30,31,false,true,32,false,true],"
    'null,[0,"caf\\u00e9"],[0,"new"],40,[41,42,43,44,45,46],[50,51,[52,3,53,54]],'
    '"target",[60,61],62,true,false,63]'
)
ATTR = {
    "mode": 33188, "size": 1, "atime": 2, "mtime": 3, "ctime": 4, "file_id": 5, "nlink": 6,
    "uid": 7, "gid": 8, "rdev": 9, "allocated": 10, "version": 11, "remote": True,
    "has_unlisted": False, "born": 12, "born_may_move": True, "born_is_doubtful": False,
}  # fmt: skip


def values(instance, *fields):
    return [getattr(instance, field) for field in fields]


def reshuffled(original):
    """The class with its fields in reverse order, after a new one."""
    fields = ["novelty", *reversed(original._fields)]
    return collections.namedtuple(original.__name__, fields, defaults=[None] * len(fields))


@pytest.mark.parametrize("changed", [None, "Attr", "Changes", "Owner", "Piece", "Attempt"])
def test_a_record_keeps_its_meaning_when_a_class_gains_and_reorders_fields(changed, monkeypatch):
    if changed:
        monkeypatch.setattr(records, changed, reshuffled(getattr(records, changed)))
    node, record = records.decode(1, RECORD)
    node.local, node.remote, node.in_flight = records.places(record, {0: Node(0, Attr(**ATTR))})
    assert values(node.attr, *ATTR) == list(ATTR.values())
    changes = values(node.changes, "size", "mode", "uid", "gid", "atime", "mtime")
    assert changes == [41, 42, 43, 44, 45, 46]
    assert values(node.owner, "uid", "gid") == [60, 61]
    assert values(node.attempt, "last", "end") == [50, 51]
    assert values(node.attempt.before, "number", "offset", "size") == [52, 53, 54]
    assert (node.remote.name, node.is_replaced, node.is_temporary) == (b"caf\xe9", True, False)
    assert json.loads(records.encode(node)) == json.loads(RECORD)
