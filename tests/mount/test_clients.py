"""A seeded round or so of the tester `clients`; scripts/difftest runs more."""

import warnings

import pytest

from tests.differential.clients.crowd import Crowd
from tests.differential.clients.run import SERVER_STALLED, SERVERS, run_clients
from tests.support.processes import wait_until
from tests.support.sites import Site

# With room for the spare rounds.
pytestmark = pytest.mark.timeout(900)


# In an outage, a mount with `offline` reads its cache and locks locally, which the rules forbid.
@pytest.mark.on(*SERVERS)
@pytest.mark.needs("no reader", "waits")
@pytest.mark.load
def test_a_history_of_several_clients_breaks_no_rule(kind):
    problems = run_clients(kind, seconds=0, seed=1)
    assert not problems, "\n".join(problems)


@pytest.mark.on("samba", "smb1", "diod", alone=True)
@pytest.mark.needs("no reader")
@pytest.mark.load
def test_without_faults_no_call_gives_eio_or_estale(kind):
    """Not on `windows`, whose refusals are faults."""
    for _ in range(5):
        problems = run_clients(kind, seconds=0, seed=2, is_calm=True)
        if SERVER_STALLED not in problems:
            break
        # Samba 4.17 can miss a wake-up while two clients' opens wait for lease breaks.
        warnings.warn("\n".join(problems), stacklevel=1)
    assert not problems, "\n".join(problems)


@pytest.mark.on("local")
def test_a_local_folder_proves_the_checks(kind):
    with Site(kind) as site, Crowd(site, [], seed=1) as crowd:
        crowd.finish()
        wait_until(crowd.is_over, "the last round", 360)
        assert crowd.verdict(print) == []
