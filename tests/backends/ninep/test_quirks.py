"""diod behind a relay that gives it nfs-ganesha's habits."""

import contextlib
import errno
import fcntl
import os
import socket
import threading
import time

import pytest

from ninep.messages import RERROR, RLERROR, T
from ninep.records import QID, U16, U32
from tests.differential.locks import is_free
from tests.support.checks import fails_with, sh
from tests.support.mounts import mount_9p
from tests.support.ninep_servers import Diod
from tests.support.plan9_auth import Listener, message, receive_9p

IGNORED_FLAGS = 0o3000


def alter_request(kind, body):
    if kind == T.WALK and U32.unpack_from(body, 4)[0] >= 1024:
        raise EOFError
    if kind == T.LOPEN:
        body = body[:4] + U32.pack(U32.unpack_from(body, 4)[0] & ~IGNORED_FLAGS)
    return kind, body


def alter_reply(kind, body):
    if kind == T.WALK + 1:
        body = body[:2] + body[-QID.size :] * U16.unpack_from(body)[0]
    if kind == T.GETLOCK + 1:
        body = b"\1" + body[1:]
    return RERROR if kind == RLERROR else kind, body


def pump(source, sink, alter):
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(EOFError, OSError):
        while True:
            kind, tag, body = receive_9p(source)
            kind, body = alter(kind, body)
            sink.sendall(message(kind, tag, body))


@pytest.fixture
def served():
    def serve(client):
        with socket.create_connection(("127.0.0.1", diod.port)) as server:
            threading.Thread(target=pump, args=(server, client, alter_reply), daemon=True).start()
            pump(client, server, alter_request)

    with Diod() as diod, Listener(serve) as relay:
        (diod.root / "d").mkdir()
        (diod.root / "d/f").write_text("a long line\n")
        with mount_9p(diod, "actimeo=0.2", address=relay.address) as mount:
            yield diod.root, mount.path
            assert "lost the connection" not in mount.log


def test_errors_walks_and_truncation(served):
    _, top = served
    with fails_with(errno.ENOENT):
        os.stat(top / "missing")
    assert sh("echo new > d/f; cat d/f", top) == "new\n"


def test_a_large_tree_needs_only_small_fids(served):
    disk, top = served
    sh("for d in $(seq 20); do mkdir $d; (cd $d; touch $(seq 150)); done", disk)
    assert sh("find . -type f | wc -l", top) == "3001\n"


def test_an_echo_is_not_taken_for_a_lock(served):
    with (served[1] / "d/f").open("r+b") as file:
        assert is_free(file, fcntl.F_WRLCK, 0, 1)


def test_an_append_keeps_what_another_client_added_a_while_ago(served):
    disk, top = served
    with (top / "d/f").open("ab", buffering=0) as file:
        sh("echo theirs >> d/f", disk)
        time.sleep(0.3)
        file.write(b"ours\n")
    assert (disk / "d/f").read_text() == "a long line\ntheirs\nours\n"
