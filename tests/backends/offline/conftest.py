"""A mount with `offline` behind a link that a test can cut, and the server's own disk."""

import contextlib
import itertools
import json
import os
import subprocess

import pytest

from tests.support.mounts import command
from tests.support.processes import wait_until
from tests.support.sites import Site

_numbers = itertools.count()


class Laptop:
    def __init__(self, site, relay, mount):
        self.site, self.relay, self.mount = site, relay, mount
        name, subfolder = f"laptop{next(_numbers)}", getattr(site.server, "subfolder", "")
        self.disk, self.top = site.disk / name, mount.root / subfolder / name
        self.disk.mkdir()

    def given(self, **files):
        for name, data in files.items():
            (self.disk / name).parent.mkdir(parents=True, exist_ok=True)
            (self.disk / name).write_bytes(data)

    def cached(self, **files):
        """Files that the server has, and that the mount has listed and read."""
        self.given(**files)
        for top, _, names in os.walk(self.top):
            for name in set(names) & {os.path.basename(each) for each in files}:
                (self.top / top / name).read_bytes()

    def await_state(self, is_offline):
        wait_until(lambda: self.mount.status()["offline"] == is_offline, "the link's state")

    def cut(self):
        self.relay.cut()
        self.await_state(True)

    def back(self):
        """Returns the refusals and the conflicts of the delivery."""
        self.relay.resume()
        self.site.revive()
        self.mount.ask("online")
        self.await_state(False)
        return self.mount.sync()

    def run(self, *words, code=0):
        done = subprocess.run(
            [command("smbfuse"), *map(str, words)],
            capture_output=True, text=True, timeout=100, env=self.mount._env,
        )  # fmt: skip
        assert done.returncode == code and "Traceback" not in done.stderr, done
        return done.stdout + done.stderr

    def pending(self):
        return json.loads(self.run("pending", self.mount.path, "--json"))

    def pins(self):
        [cache] = json.loads(self.run("cache", self.mount.path, "--json"))
        return {pin["path"].partition("/")[2]: pin["complete"] for pin in cache["pins"]}

    def sh(self, script):
        done = subprocess.run(
            ["bash", "-ec", f"cd {self.top}; {script}"],
            capture_output=True, text=True, timeout=100, stdin=subprocess.DEVNULL,
        )  # fmt: skip
        assert (done.returncode, done.stderr) == (0, ""), done
        return done.stdout

    def copies(self):
        return [path.read_bytes() for path in sorted(self.disk.glob("*(conflict *"))]


@pytest.fixture(scope="module", params=["samba", "diod"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def relayed(kind):
    with Site(kind) as site:
        yield site, site.relay()


@contextlib.contextmanager
def laptop_on(site, relay, *options, env=None):
    site.revive()
    relay.resume()
    with site.new_mount("offline", *options, relay=relay, env=env) as mount:
        wait_until(mount._answers, "the daemon to listen")
        laptop = Laptop(site, relay, mount)
        mount.ask("unsettled", path="")
        yield laptop


@pytest.fixture
def new_laptop(relayed):
    with contextlib.ExitStack() as stack:
        yield lambda *options, **keywords: stack.enter_context(
            laptop_on(*relayed, *options, **keywords)
        )


@pytest.fixture
def laptop(new_laptop):
    return new_laptop()


@pytest.fixture
def laptop_of():
    """Makes a laptop on a server of the test's own."""
    with contextlib.ExitStack() as stack:

        def make(kind, *options, **keywords):
            site = stack.enter_context(Site(kind, **keywords))
            return stack.enter_context(laptop_on(site, site.relay(), *options))

        yield make
