"""One fresh folder for each check, on every kind of server that it applies to."""

import contextlib
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.processes import wait_until
from tests.support.programs import Program
from tests.support.sites import GAPS, LIKE_SAMBA, Site, with_the_like
from tests.support.tripwire import Tripwire

_MAIN = {"basics", "differential", "locks", "names", "open_files", "other_servers"}
# The modules that run on each of `LIKE_SAMBA` without --every-server. ksmbd is emulated and slow.
BY_DEFAULT = {
    "samba-4.22": _MAIN,
    "nas": _MAIN,
    "ksmbd": _MAIN - {"differential", "names"},
    "ksmbd-leases": {"other_servers"},
}
_numbers = itertools.count()


class Place(NamedTuple):
    site: Site
    # The folder on the server's disk.
    disk: Path

    @property
    def kind(self):
        return self.site.kind

    @property
    def path(self):
        return self.through()

    def through(self, *options, copy=0):
        """The folder through a mount that checks share; another `copy` is another mount."""
        return self._beneath(_mounted(self.site, options, copy))

    def remembered(self):
        """The folder, made anew through a mount that believes its caches for the whole check."""
        path = _mounted(self.site, ("actimeo=60",), 0) / self.disk.name
        self.disk.rmdir()
        path.mkdir()
        return path

    def wired(self, *options):
        """A tripwire, and the folder through a mount behind it. Checks share both."""
        wire, root = _wired(self.site, options)
        return wire, self._beneath(root)

    def _beneath(self, root):
        path = root / self.disk.name
        # An earlier check may have left a listing that lacks the folder.
        wait_until(path.exists, "the new folder", 70)
        return path


@functools.cache
def _mounted(site, options, copy):
    return site.folder(*options)


@functools.cache
def _wired(site, options):
    wire = site.enter_context(Tripwire(site))
    root = site.mount(*options, relay=wire).path
    # A first call may try a request that the server lacks, which would shift a trap's numbers.
    (root / "first").touch()
    (root / "first").rename(root / "second")
    (root / "second").unlink()
    return wire, root


def pytest_generate_tests(metafunc):
    """`on(kinds)` names the servers for a check; `needs(features)` rules some out."""
    if "place" in metafunc.fixturenames:
        on = metafunc.definition.get_closest_marker("on")
        needs = {need for mark in metafunc.definition.iter_markers("needs") for need in mark.args}
        named = on.args if on else [kind for kind in GAPS if kind not in LIKE_SAMBA]
        module = metafunc.module.__name__.rpartition("test_")[2]
        is_all = metafunc.config.getoption("--every-server")
        left_out = {kind for kind in LIKE_SAMBA if not is_all and module not in BY_DEFAULT[kind]}
        named = [kind for kind in with_the_like(named) if kind in named or kind not in left_out]
        kinds = [kind for kind in named if not needs & GAPS[kind]]
        metafunc.parametrize("place", kinds, indirect=True)


@pytest.fixture(scope="module")
def site_of():
    with contextlib.ExitStack() as cleanup:
        yield functools.cache(lambda kind: cleanup.enter_context(Site(kind)))


@pytest.fixture
def place(site_of, request):
    site = site_of(request.param)
    disk = site.disk / f"check{next(_numbers)}"
    disk.mkdir()
    return Place(site, disk)


@pytest.fixture
def top(place):
    return place.path


@pytest.fixture
def programs():
    """Starts a `Program` in the folder that it is given."""
    with contextlib.ExitStack() as cleanup:
        yield lambda folder: cleanup.enter_context(Program()).enter(folder)
