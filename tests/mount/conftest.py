"""One fresh folder for each check, on every kind of server that it applies to."""

import contextlib
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support import ksmbd
from tests.support.kinds import GAPS, kinds_for
from tests.support.processes import wait_until
from tests.support.programs import Program
from tests.support.sites import Site
from tests.support.tripwire import Tripwire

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

    @property
    def minding_deny_modes(self):
        """ksmbd grants an open that asks for a lease, whatever a client without one denies."""
        return self.through("nolease") if self.kind == "ksmbd-leases" else self.path

    def remembered(self):
        """The folder, made anew through a mount that believes its caches for the whole check."""
        path = _mounted(self.site, ("actimeo=60",), 0) / self.disk.name
        self.disk.rmdir()
        try:
            path.mkdir()
        except FileExistsError:
            # With `notify`, the program that watches the folders may have looked the old one up.
            with contextlib.suppress(FileNotFoundError):
                path.rmdir()
            path.mkdir()
        return self.site.hooked(path)

    def wired(self, *options):
        """A tripwire, and the folder through a mount behind it. Checks share both."""
        wire, root = _wired(self.site, options)
        return wire, self._beneath(root)

    def _beneath(self, root):
        path = root / self.disk.name
        # An earlier check may have left a listing that lacks the folder.
        wait_until(path.exists, "the new folder", 70)
        return self.site.hooked(path)


@functools.cache
def _mounted(site, options, copy):
    return site.folder(*options)


@functools.cache
def _wired(site, options):
    wire = site.enter_context(Tripwire(site))
    root = site.mount(*options, relay=wire).root
    # A first call may try a request that the server lacks, which would shift a trap's numbers.
    (root / "first").touch()
    (root / "first").rename(root / "second")
    (root / "second").unlink()
    return wire, root


def pytest_generate_tests(metafunc):
    """`on(servers)` names a check's servers, and `needs(features)` rules some kinds out.

    A check takes either a `place`, or a `kind` from which it makes a site of its own.
    """
    on = metafunc.definition.get_closest_marker("on")
    needs = {need for mark in metafunc.definition.iter_markers("needs") for need in mark.args}
    kinds = kinds_for(on.args if on else GAPS, needs, bool(on and on.kwargs.get("alone")))
    if "place" in metafunc.fixturenames:
        metafunc.parametrize("place", kinds, indirect=True)
    else:
        metafunc.parametrize("kind", kinds)


@pytest.fixture(scope="module")
def site_of():
    sites = {}

    def site_of(kind):
        if kind not in sites or getattr(sites[kind], "server", None) in ksmbd.stuck:
            sites[kind] = cleanup.enter_context(Site(kind))
        return sites[kind]

    with contextlib.ExitStack() as cleanup:
        yield site_of


@pytest.fixture
def place(site_of, request):
    site = site_of(request.param)
    disk = site.disk / f"check{next(_numbers)}"
    disk.mkdir()
    if site.reader:
        site.reader.follow(disk)
    yield Place(site, site.hooked(disk))
    if site.reader:
        site.reader.follow(None)


@pytest.fixture
def top(place):
    return place.path


@pytest.fixture
def programs(place):
    """Starts a `Program` in the folder that it is given."""
    with contextlib.ExitStack() as cleanup:
        yield lambda folder: cleanup.enter_context(Program(place.site.before_call)).enter(folder)
