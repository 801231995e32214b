"""A server that allows few open files, of which the mount's idle handles could take all."""

import os

import pytest

from tests.support.checks import sh
from tests.support.relay import Relay
from tests.support.samba import Samba
from tests.support.sites import Site

FILES = [f"{folder}/{number}" for folder in "abc" for number in range(120)]


@pytest.fixture
def site():
    with Site("samba", server=Samba({"max open files": 130})) as site:
        for name in FILES:
            (path := site.disk / "old" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(name * 200)
        yield site


def test_reading_file_after_file_has_handles_enough(site):
    with Relay(site.server.port, 0.004) as relay:
        read = sh("cat old/*/*", site.mount(relay=relay).root)
    assert read == "".join(name * 200 for name in sorted(FILES))


def test_a_copy_with_writeback_has_handles_enough(site):
    with Relay(site.server.port, 0.004) as relay:
        mount = site.mount("writeback", relay=relay)
        sh("cp -r old new", mount.root)
        assert mount.sync() == []
    assert all((site.disk / "new" / name).read_text() == name * 200 for name in FILES)


def test_a_program_that_opens_too_many_files_is_told_so(site):
    top, held = site.mount().root / "old", []
    try:
        with pytest.raises(OSError, match="Too many open files"):
            held.extend(os.open(top / name, os.O_RDONLY) for name in FILES)
        assert len(held) > 100
    finally:
        for descriptor in held:
            os.close(descriptor)
