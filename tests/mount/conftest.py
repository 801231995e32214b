"""Servers and mounts for checks that take only a folder."""

import contextlib
import itertools
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.mounts import mount_9p, mount_smb
from tests.support.ninep_servers import Diod, Drawterm, P9fs
from tests.support.samba import Samba

SERVERS = {
    "smb": Samba,
    "smb1": lambda: Samba({"server min protocol": "NT1"}),
    "diod": Diod,
    "drawterm": Drawterm,
    "p9fs": P9fs,
    "p9fs.u": lambda: P9fs(dotu=True),
}

# What a protocol, or the one server that speaks it here, cannot do. docs/semantics.md says the same.
_PLAIN = {
    "links",
    "symlinks",
    "xattrs",
    "locks",
    "special",
    "moves",
    "space",
    "subsecond",
    "owners",
}
_P9FS = _PLAIN | {"read-write", "resize", "shared-opens"}
GAPS = {
    "local": set(),
    "smb": {"modes", "special", "owners"},
    "smb1": {"modes", "special", "owners"},
    "diod": {"ranges"},
    "drawterm": _PLAIN,
    "p9fs": _P9FS,
    "p9fs.u": _P9FS,
}

_numbers = itertools.count()


class Place(NamedTuple):
    """One fresh folder: on the server's disk, and through a mount."""

    kind: str
    disk: Path
    path: Path
    world: "World"

    def through(self, *options, copy=0):
        """The same folder through another mount, which tests share."""
        return self.world.mounted(self.kind, options, copy) / self.path.name


class World(contextlib.ExitStack):
    def __init__(self, local):
        super().__init__()
        self._local, self._servers, self._mounts = local, {}, {}

    def server(self, kind):
        if kind not in self._servers:
            self._servers[kind] = self.enter_context(SERVERS[kind]())
        return self._servers[kind]

    def mounted(self, kind, options=(), copy=0):
        if kind == "local":
            return self._local
        if (kind, options, copy) not in self._mounts:
            server = self.server(kind)
            if kind.startswith("smb"):
                mount = mount_smb(server, *options, *["vers=1.0"] * (kind == "smb1"))
            else:
                mount = mount_9p(server, *options)
            path = self.enter_context(mount).path / getattr(server, "subfolder", "")
            self._mounts[kind, options, copy] = path
        return self._mounts[kind, options, copy]

    def place(self, kind):
        name = f"test{next(_numbers)}"
        disk = (self._local if kind == "local" else self.server(kind).root) / name
        disk.mkdir()
        return Place(kind, disk, self.mounted(kind) / name, self)


def pytest_generate_tests(metafunc):
    """`on(kinds)` names the servers for a test; `needs(features)` rules some out."""
    if "place" in metafunc.fixturenames:
        on = metafunc.definition.get_closest_marker("on")
        needs = {need for mark in metafunc.definition.iter_markers("needs") for need in mark.args}
        kinds = [kind for kind in (on.args if on else GAPS) if not needs & GAPS[kind]]
        metafunc.parametrize("place", kinds, indirect=True)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with World(tmp_path_factory.mktemp("local")) as world:
        yield world


@pytest.fixture
def place(world, request):
    return world.place(request.param)


@pytest.fixture
def top(place):
    return place.path
