"""Writeback mounts whose requests to the server can be held up, lost or raced by a test."""

import contextlib
import itertools
import os
import signal
from typing import NamedTuple

import pytest

from tests.support.checks import sh
from tests.support.programs import Program
from tests.support.sites import Site
from tests.support.tripwire import Tripwire

_numbers = itertools.count()


class Desk(NamedTuple):
    """A writeback mount behind a tripwire, and a folder that it has made, which it trusts."""

    site: Site
    wire: Tripwire
    mount: object
    top: object
    disk: object

    def given(self, **files):
        """Files that the server has, and the mount has seen."""
        for name, data in files.items():
            (self.top / name).write_bytes(data)
        assert self.mount.sync() == []

    @contextlib.contextmanager
    def withheld(self):
        """The server gets no change, and what follows one waits, until the block ends."""
        with self.wire.trap("hold request") as trap:
            yield trap

    def sh(self, script):
        """The shell enters the mount: a child that does so first would stop the tripwire."""
        return sh(f"cd {self.top}; {script}", "/")

    def conflict_copies(self):
        return [path.read_bytes() for path in self.disk.glob("*(conflict *")]


@pytest.fixture(scope="module", params=["samba", "diod"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def site(kind):
    with Site(kind) as site:
        yield site


@pytest.fixture(scope="module")
def wired(site):
    wire = site.enter_context(Tripwire(site))
    # It believes its caches for long, so that no call has to ask a server that is held up.
    return wire, site.mount("writeback", "actimeo=60", "hard", "prefetch=off", relay=wire)


@pytest.fixture
def desk(site, wired):
    wire, mount = wired
    site.revive()
    name = f"desk{next(_numbers)}"
    (mount.path / name).mkdir()
    assert os.listdir(mount.path / name) == []
    assert mount.sync() == []
    return Desk(site, wire, mount, mount.path / name, site.disk / name)


@pytest.fixture
def program(desk):
    with Program() as program:
        yield program.enter(desk.top)


@pytest.fixture
def between(desk, program):
    """Runs our change, and theirs before the server hears anything more from us."""

    def run(ours, theirs):
        program.run(f"{ours}\nos.kill({desk.mount.process.pid}, signal.SIGSTOP)")
        try:
            theirs()
        finally:
            desk.mount.process.send_signal(signal.SIGCONT)
        return desk.mount.sync()

    return run


@pytest.fixture
def rival(site):
    """A second writeback mount."""
    with site.new_mount("writeback") as mount:
        yield mount
