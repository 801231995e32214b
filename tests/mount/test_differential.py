"""A few seeded sequences of each differential tester; scripts/difftest runs more."""

from contextlib import closing

import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from tests.differential.files import Files
from tests.differential.locks import Locks
from tests.differential.names import Names
from tests.differential.sharing import Sharing
from tests.support.kinds import GAPS
from tests.support.smb_peer import Peer

pytestmark = pytest.mark.on("samba", "smb1", "diod")


def run(machine):
    run_state_machine_as_test(machine, settings=settings(max_examples=8, stateful_step_count=30))


@pytest.mark.parametrize("tester", [Files, Names])
def test_one_mount(top, tester):
    run(lambda: tester(top))


@pytest.mark.needs("sole opener")
def test_locks(place):
    """Each sequence ends by removing its folder."""
    run(lambda: Locks(place.path, place.through(copy=1), "ranges" in GAPS[place.kind]))


@pytest.mark.on("samba", "smb1")
@pytest.mark.needs("at once")
def test_sharing(place):
    with closing(Peer.of(place.site.server)) as peer:
        run(lambda: Sharing(place.minding_deny_modes.parent, peer))
