import pytest

from tests.soak.run import soak


@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", ["samba", "diod"])
def test_a_short_soak_loses_nothing(kind):
    assert soak(kind, faults=12, seed=1) == []
