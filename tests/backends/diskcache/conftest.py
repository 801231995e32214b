"""Mounts that share one disk cache, and count what crosses their link."""

import contextlib
import itertools
import json
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.support import forked
from tests.support.mounts import command
from tests.support.sites import Site

_numbers = itertools.count()
RACY_SECONDS = 0.05


class Bench:
    """A new folder on the server, and a new cache."""

    def __init__(self, site, relay, caches):
        self.site, self.relay, self.caches = site, relay, caches
        self.disk = site.disk / f"bench{next(_numbers)}"
        self.disk.mkdir()
        self._chance = random.Random(1)

    @property
    def env(self):
        return os.environ | {"XDG_CACHE_HOME": str(self.caches)}

    def given(self, **sizes):
        """Files of random bytes, which are old enough to be cached."""
        for name, size in sizes.items():
            (self.disk / name).parent.mkdir(parents=True, exist_ok=True)
            (self.disk / name).write_bytes(self._chance.randbytes(size))
        self.settle()

    def settle(self):
        time.sleep(2 * RACY_SECONDS)

    @contextlib.contextmanager
    def mounted(self, *options, racy_seconds=RACY_SECONDS, relay=None):
        """The mount has `top`, which is the folder, and `moved()`, the bytes that it has got."""
        env = self.env | ({forked.RACY_SECONDS: str(racy_seconds)} if racy_seconds else {})
        given = "diskcache", *options
        with self.site.new_mount(*given, relay=relay or self.relay, env=env) as mount:
            before = self.relay.bytes_down()
            mount.top = mount.root / self.disk.name
            mount.moved = lambda: self.relay.bytes_down() - before
            yield mount

    def read(self, *names, options=()):
        """Read files through a new mount, and return the bytes that this took."""
        with self.mounted(*options) as mount:
            for name in names:
                assert (mount.top / name).read_bytes() == (self.disk / name).read_bytes(), name
            return mount.moved()

    def stored(self):
        # Unlike a glob, a walk puts up with a folder that is evicted meanwhile.
        found = [Path(top, name) for top, _, names in os.walk(self.caches) for name in names]
        return [path for path in found if path.match("data/*/*-*")]

    def run(self, *words):
        words = [command("smbfuse"), "cache", *words]
        return subprocess.run(words, capture_output=True, text=True, timeout=60, env=self.env)

    def report(self):
        reports = json.loads(self.run("--json").stdout)
        [ours] = [each for each in reports if each["folder"].startswith(str(self.caches))]
        return ours


@contextlib.contextmanager
def bench_on(site, relay=None):
    with tempfile.TemporaryDirectory(prefix="caches-") as caches:
        yield Bench(site, relay or site.relay(), Path(caches))


@pytest.fixture(scope="module", params=["samba", "diod"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def relayed(kind):
    with Site(kind) as site:
        yield site, site.relay()


@pytest.fixture
def bench(relayed):
    relayed[0].revive()
    with bench_on(*relayed) as bench:
        yield bench


@pytest.fixture
def new_bench():
    """Makes a bench on a server of the test's own."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **keywords: stack.enter_context(
            bench_on(stack.enter_context(Site(*arguments, **keywords)))
        )
