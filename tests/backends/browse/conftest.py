import pytest

from tests.support.samba import Samba


@pytest.fixture(scope="package")
def crowded():
    """300 more shares, a hidden one and one that is not browseable, all of one folder."""
    shares = {f"a-long-name-{n}": {"copy": "share", "comment": f"Étage {n}"} for n in range(300)}
    shares |= {"secret$": {"copy": "share"}, "unlisted": {"copy": "share", "browseable": "no"}}
    with Samba({"server min protocol": "NT1"}, shares=shares) as server:
        yield server
