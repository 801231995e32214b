"""A folder that each walk makes anew, as acme's `new`."""

import errno
import os

import pytest

from tests.backends.ninep.scripted import Node, Refusal, Scripted, mounted, run
from tests.support.checks import fails_with, opened
from tests.support.mounts import mount_9p


class Ctl(Node):
    def length(self):
        return 0

    def store(self, data):
        pass


class Top(Node):
    windows = 0

    def step(self, name):
        if name != b"new":
            return super().step(name)
        self.windows += 1
        ctl = Ctl(b"%d\n" % self.windows)
        return self.add(b"%d" % self.windows, Node({"ctl": ctl, "body": Ctl()}, 0o500))


class Acme(Scripted):
    def __init__(self):
        super().__init__()
        self.root = Top({"new": Node({}, 0o500)}, 0o500)

    def wstat(self, fids, request):
        raise Refusal("permission denied")


@pytest.fixture(params=["actimeo=1", "actimeo=0"])
def served(request):
    with mounted(acme := Acme(), request.param) as top:
        yield acme, top


@pytest.mark.parametrize("first", [":", "ls -l >/dev/null"], ids=["unlisted", "listed"])
def test_each_cat_makes_one_window(served, first):
    acme, top = served
    assert run(f"{first}; cat new/ctl", top) == "1\n"
    assert acme.root.windows == 1
    script = (
        "sleep 1.1; cat new/ctl new/ctl; ls -l >/dev/null; stat new >/dev/null; cat new/ctl 2/ctl"
    )
    assert run(script, top).split() == ["2", "3", "4", "2"]
    assert acme.root.windows == 4


def test_cd_stays_in_its_window_while_others_are_made(served):
    acme, top = served
    script = f"cd new; cat ctl; sleep 1.2; ls; cat ctl {top}/new/ctl; ls {top} >/dev/null; cat ctl"
    assert run(script, top).split() == ["1", "body", "ctl", "1", "2", "1"]
    assert run(script, top).split() == ["3", "body", "ctl", "3", "4", "3"]
    assert acme.root.windows == 4


def test_a_window_is_not_swapped_for_another_after_a_reconnect(served):
    acme, top = served
    with opened(top / "new", os.O_RDONLY) as window:
        acme.hang_up()
        with fails_with(errno.ESTALE, errno.ENOENT):
            os.open("ctl", os.O_RDONLY, dir_fd=window)
    assert (top / "new/ctl").read_text() == f"{acme.root.windows}\n"


def test_fsync_of_a_ctl_file_succeeds_but_not_of_a_file_with_content():
    acme = Acme()
    acme.root.add(b"stored", Node(b"data"))
    with mounted(acme) as top:
        with opened(top / "new/body", os.O_WRONLY) as file:
            os.write(file, b"text")
            os.fsync(file)
        with opened(top / "stored", os.O_WRONLY) as file, fails_with(errno.EACCES):
            os.fsync(file)


def test_a_mount_point_in_an_exported_name_space_is_one_folder():
    class Covered(Node):
        def step(self, name):
            return mounted_there if name == b"n" else super().step(name)

    server, mounted_there = Scripted(), Node({"f": b"served\n"})
    server.root = Covered({"n": {}})
    with server, mount_9p(server, "actimeo=0.1") as mount:
        script = (
            f"ls; cd n; for _ in 1 2 3; do cat {mount.path}/n/f; sleep 0.2; done; cat f; pwd -P"
        )
        assert run(script, mount.path).split() == ["n", *["served"] * 4, f"{mount.path}/n"]
        server.hang_up()
        assert (mount.path / "n/f").read_text() == "served\n"
