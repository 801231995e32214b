import pytest

from tests.soak.offline import soak_offline
from tests.soak.rivals import soak_rivals
from tests.soak.run import soak
from tests.soak.writeback import soak_writeback


@pytest.mark.load
@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", ["samba", "diod"])
def test_a_short_soak_loses_nothing(kind):
    assert soak(kind, faults=12, seed=1) == []


@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", ["samba", "diod"])
def test_a_short_soak_with_writeback_ends_as_its_model(kind):
    """It makes one call at a time, and so is no load test."""
    assert soak_writeback(kind, faults=20, seed=1) == []


@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", ["samba", "diod"])
def test_a_short_soak_of_two_writeback_mounts_loses_nothing(kind):
    assert soak_rivals(kind, faults=20, seed=1) == []


@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", ["samba", "diod"])
def test_a_short_soak_offline_loses_no_write_of_either_side(kind):
    assert soak_offline(kind, faults=20, seed=7) == []
