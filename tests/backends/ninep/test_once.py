"""A request whose reply is lost is neither applied twice nor reported wrongly."""

import errno
import os
import socket

import pytest

from ninep.messages import T
from tests.support.checks import fails_with, opened
from tests.support.mounts import mount_9p
from tests.support.ninep_servers import Diod, P9fs
from tests.support.plan9_auth import Listener, message, receive_9p


class Meddler(Listener):
    """Passes requests on one by one. `plan` maps a type to what becomes of its next requests."""

    def __init__(self, target_port):
        super().__init__()
        self.target, self.plan, self.meanwhile = ("127.0.0.1", target_port), {}, lambda: None

    def serve(self, client):
        with socket.create_connection(self.target) as server:
            while True:
                kind, tag, body = receive_9p(client)
                fate = self.plan[kind].pop(0) if self.plan.get(kind) else "pass"
                if fate == "refuse":
                    client.sendall(message(107, tag, b"\x11\0permission denied"))
                    continue
                if fate != "lose request":
                    server.sendall(message(kind, tag, body))
                    reply = message(*receive_9p(server))
                if fate != "pass":
                    return self.meanwhile()
                client.sendall(reply)


@pytest.fixture
def setup(request):
    with getattr(request, "param", Diod)() as server, Meddler(server.port) as meddler:
        (server.root / "a").write_text("a")
        with mount_9p(server, address=meddler.address) as mount:
            yield server.root, mount.path, meddler
        assert not any(meddler.plan.values())


@pytest.mark.parametrize("fate", ["lose request", "lose reply"])
def test_rename_and_unlink(setup, fate):
    disk, top, meddler = setup
    meddler.plan = {T.RENAME: [fate], T.REMOVE: [fate]}
    os.rename(top / "a", top / "b")
    assert os.listdir(disk) == ["b"]
    os.unlink(top / "b")
    assert os.listdir(disk) == []


def test_an_unlink_spares_the_next_file_of_that_name(setup):
    disk, top, meddler = setup
    (disk / "next").write_text("next")
    meddler.plan, meddler.meanwhile = (
        {T.REMOVE: ["lose reply"]},
        lambda: (disk / "next").rename(disk / "a"),
    )
    os.unlink(top / "a")
    assert (disk / "a").read_text() == "next"


def test_create(setup):
    disk, top, meddler = setup
    meddler.plan = {T.LCREATE: ["lose reply", "lose request", "pass", "lose reply"]}
    (top / "plain").write_text("x")
    (top / "exclusive").touch(exist_ok=False)
    with fails_with(errno.EIO):
        (top / "unknown").touch(exist_ok=False)
    assert (disk / "plain").read_text() == "x"


def test_an_append_is_not_repeated_but_a_write_is(setup):
    disk, top, meddler = setup
    meddler.plan = {T.WRITE: ["lose reply", "lose request"]}
    with opened(top / "a", os.O_WRONLY | os.O_APPEND) as file, fails_with(errno.EIO):
        os.write(file, b"b")
    with opened(top / "a") as file:
        os.pwrite(file, b"c", 2)
    assert (disk / "a").read_text() == "abc"


@pytest.mark.parametrize("setup", [P9fs], indirect=True)
def test_a_replacement_that_fails_midway_loses_neither_file(setup):
    disk, top, meddler = setup
    (disk / "b").write_text("b")
    meddler.plan = {T.WSTAT: ["pass", "refuse", "pass"]}
    with fails_with(errno.EACCES):
        os.rename(top / "a", top / "b")
    assert [(disk / name).read_text() for name in sorted(os.listdir(disk))] == ["a", "b"]


@pytest.mark.parametrize("setup", [P9fs], indirect=True)
def test_a_server_that_closes_a_file_for_all_its_fids(setup):
    disk, top, _ = setup
    (disk / "big").write_bytes(bytes(range(256)) * 4096)
    with opened(top / "big", os.O_RDONLY) as file:
        assert (top / "a").read_text() == "a"
        os.close(os.open(top / "big", os.O_RDONLY))
        assert os.listdir(top) and os.pread(file, 2, 900_001) == bytes([161, 162])
