"""The life cycle of a journal's nodes, on a real journal and without a server.

The tests with mounts check the table too: a move that it lacks logs a traceback, which fails them.
"""

import contextlib
import errno
import random
import stat

import pytest

from smbfuse.backends.writeback.front.view import _leads_to_changes
from smbfuse.backends.writeback.model import states
from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.patch import PieceKind
from smbfuse.backends.writeback.model.states import MOVES, Move
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.store import Store, StoreError
from smbfuse.vfs.backend import Attr, Owner
from smbfuse.vfs.reserved_names import upload_name

FILE = Attr(stat.S_IFREG | 0o644, 0, 0, 0, 0, file_id=7)


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(Store(str(tmp_path), "//nas/share")) as store:
        yield store


def make(journal, name):
    return journal.make(Place(journal.overlay.root, name), FILE, Owner(0, 0))


def states_of(node):
    return node.local_state, node.remote_state


def fail(*_):
    raise StoreError(errno.ENOSPC)


def test_each_move_stays_within_one_kind_of_state_and_each_state_can_be_reached_and_left():
    assert set(MOVES) == set(Move)
    for row in MOVES.values():
        assert len({type(state) for pair in row.items() for state in pair}) == 1
    changes = [(old, new) for row in MOVES.values() for old, new in row.items() if old is not new]
    every = {*states.LocalState, *states.RemoteState, *states.FlushState}
    assert {old for old, _ in changes} == {new for _, new in changes} == every


@pytest.mark.parametrize("move", Move)
def test_a_move_that_the_table_lacks_is_logged_and_made(move, caplog):
    usual = states.usual_result(move)
    for state in type(usual):
        caplog.clear()
        assert states.next_state(state, move) is MOVES[move].get(state, usual)
        assert ("Traceback" in caplog.text) == (state not in MOVES[move])


async def test_a_move_that_the_table_lacks_costs_no_data(store, caplog, monkeypatch):
    monkeypatch.setitem(MOVES, Move.RENAME, {states.REMOVED: states.VISIBLE})
    journal = Journal(store)
    journal.write(node := make(journal, b"old"), PieceKind.WRITE, 0, b"data", None)
    journal.rename(node, Place(journal.overlay.root, b"new"), None)
    assert "the move RENAME in the state VISIBLE" in caplog.text
    assert store.read(Journal(store).overlay.at((b"new",)).patch, 0, 4) == b"data"


async def test_a_file_replaces_another_by_way_of_a_temporary_one(store, caplog):
    journal = Journal(store)
    place = Place(journal.overlay.root, b"f")
    old, new = journal.overlay.adopt(place, FILE, FILE), make(journal, b"g")
    assert states_of(new) == (states.VISIBLE, states.ABSENT)
    journal.rename(new, place, old)
    new.move(Move.START_FLUSH)
    journal.record_remote(new, place._replace(name=upload_name(b"0" * 8, 1, True)), FILE)
    journal.mark_temporary(new)
    journal.commit()
    wanted = {(states.REPLACED, states.PRESENT), (states.VISIBLE, states.TEMPORARY)}
    assert {states_of(old), states_of(new)} == wanted
    assert set(map(states_of, Journal(store).pending)) == wanted
    journal.record_remote(new, place)
    assert states_of(new) == (states.VISIBLE, states.PRESENT)
    assert states_of(old) == (states.DETACHED, states.ABSENT)
    assert caplog.text == ""


@pytest.mark.parametrize("seed", range(20))
async def test_random_changes_and_failures_make_only_allowed_moves(store, caplog, seed):
    journal, chance, nodes = Journal(store), random.Random(seed), list[Node]()
    overlay = journal.overlay

    def step():
        place = Place(overlay.root, chance.choice([b"a", b"b", b"c"]))
        there, node = overlay.at((place.name,)), chance.choice(nodes or [None])
        action = chance.choice(["make", "rename", "remove", "flush", "flush", "give up", "detach"])
        if action == "make" and there is None:
            nodes.append(make(journal, place.name))
        elif node is None:
            return
        elif action == "rename" and node.local and there is not node:
            journal.rename(node, place, there)
        elif action == "remove" and node.local:
            journal.remove(node)
        elif action == "give up":
            journal.give_up(node)
        elif action == "detach" and not node.is_pending:
            overlay.detach(node)
        elif action == "flush" and node.is_unmade:
            name = upload_name(b"0" * 8, node.number, True)
            journal.record_remote(node, Place(overlay.root, name), FILE)
            journal.mark_temporary(node)
        elif action == "flush":
            journal.record_remote(node, node.local)
            journal.review(node)

    for _ in range(200):
        nodes[:] = nodes[-4:]
        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(StoreError):
            if chance.random() < 0.2:
                patch.setattr(store, "commit", fail)
            step()
        for node in nodes:
            assert (node.local is not None) == (node.local_state is states.VISIBLE)
            assert (node.remote is None) == (node.remote_state is states.ABSENT)
    assert caplog.text == ""


@pytest.mark.timeout(10)
async def test_a_deep_tree_is_searched_for_changes_in_linear_time(store):
    journal = Journal(store)
    deepest = journal.overlay.folder((b"d",) * 60)
    assert not _leads_to_changes(journal.overlay.root)
    journal.make(Place(deepest, b"new"), FILE, Owner(0, 0))
    assert _leads_to_changes(journal.overlay.root)
