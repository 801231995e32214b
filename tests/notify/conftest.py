import itertools
import os
import select
import subprocess
import time
from typing import NamedTuple

import pytest

from tests.support.processes import need, spawn, stop, wait_until
from tests.support.sites import Site

_numbers = itertools.count()
_EVENTS = "create,modify,attrib,close_write,delete,move"


class Ear:
    """`inotifywait -r` on a folder. An event is such as "CREATE,ISDIR d"."""

    def __init__(self, mount, path, events=_EVENTS):
        self._mount, self._path, self._events, self._rest = mount, path, events, b""

    def __enter__(self):
        wait_until(self._mount.status, "the daemon to listen")
        wait_until(lambda: not self._mount.status()["watched_folders"], "earlier watches to go")
        words = [need("inotifywait"), "-mr", "-e", self._events, "--format", "%e %w%f", self._path]
        self.process = spawn(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
        while b"established" not in (line := self.process.stderr.readline()):
            assert line
        return self

    def __exit__(self, *_):
        stop(self.process)

    def _next(self, deadline):
        while b"\n" not in self._rest:
            seconds = max(0, deadline - time.monotonic())
            if not select.select([self.process.stdout], [], [], seconds)[0]:
                return None
            self._rest += (more := self.process.stdout.read(65536))
            assert more
        line, self._rest = self._rest.split(b"\n", 1)
        return os.fsdecode(line).replace(f"{self._path}/", "").replace(",CLOSE", "")

    def until(self, last):
        heard, deadline = [], time.monotonic() + 30
        while last not in heard:
            heard.append(self._next(deadline))
            assert heard[-1], f"heard {heard[:-1]}, but not {last}"
        return heard


class Scene(NamedTuple):
    site: Site
    mount: object
    top: object
    disk: object

    def listen(self):
        wait_until(self.top.exists, "the new folder")
        # What is listed must be recent, or its differences would be news.
        wait_until(lambda: set(os.listdir(self.top)) == set(os.listdir(self.disk)), "a listing")
        return Ear(self.mount, self.top)

    def rest(self, ear):
        """All that is heard up to a change made now."""
        heard = []
        for _ in range(2):
            name = f"end{next(_numbers)}"
            (self.disk / name).mkdir()
            heard += ear.until(f"CREATE,ISDIR {name}")[:-1]
            (self.disk / name).rmdir()
            heard += ear.until(f"DELETE,ISDIR {name}")[:-1]
        return heard


@pytest.fixture(scope="module", params=["samba", "diod"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def site(kind):
    with Site(kind) as site:
        yield site


@pytest.fixture(scope="module")
def usual(site):
    return site.mount("notify=0.2")


@pytest.fixture
def scene_on(site):
    def scene_on(mount):
        name = f"scene{next(_numbers)}"
        (site.disk / name).mkdir()
        return Scene(site, mount, mount.path / name, site.disk / name)

    return scene_on


@pytest.fixture
def scene(scene_on, usual):
    return scene_on(usual)
