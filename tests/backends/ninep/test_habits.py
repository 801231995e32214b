"""Mounts of scripted servers, each with the habits of a real one that is not at hand."""

import errno
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ninep.messages import RLERROR, T
from ninep.records import DMDIR, NONE32, U32
from tests.backends.ninep.scripted import Queue, Refusal, Scripted, Wanted, mounted, run
from tests.support.checks import fails_with, opened
from tests.support.mounts import mount_9p
from tests.support.ninep_servers import Diod
from tests.support.plan9_auth import Listener, message, receive_9p
from tests.support.processes import wait_until

WORK = """
mkdir d; echo one > f; echo two >> f; mv f g; echo x > h; mv g h; mv h d/i; cat d/i
mv d e; sync e/i; exec 3< e/i; mv e/i j; rm j; cat <&3; exec 3<&-; rmdir e; ls -A
"""


def does_ordinary_work(top):
    assert run(WORK, top) == "one\ntwo\n" * 2


class Knusbaum(Scripted):
    missing = "No such path"

    def version(self, fids, request):
        return super().version(fids, request) if request.body.endswith(b"9P2000") else None


def test_a_server_that_ignores_versions_that_it_does_not_know():
    with mounted(server := Knusbaum()) as top:
        does_ordinary_work(top)
        server.hang_up()
        with fails_with(errno.ENOENT):
            os.stat(top / "missing")


def test_a_slow_server_is_not_taken_for_such_a_one():
    class Slow(Scripted):
        def version(self, fids, request):
            self.speaks = b"9P2000" if request.body.endswith(b"9P2000") else b"9P2000.u"
            time.sleep(4.3 * request.body.endswith(b".L"))
            return super().version(fids, request)

        def attach(self, fids, request):
            self.was_unix = request.body.endswith(U32.pack(os.getuid()))
            return super().attach(fids, request)

    with mounted(server := Slow()):
        assert server.was_unix


class Lionkov(Scripted):
    speaks = b"9P2000.u"
    missing = "lstat /srv/a b: no such file or directory"
    not_empty = "remove /srv/d: directory not empty"

    def error(self, text):
        return super().error(text) + U32.pack(errno.EIO)


def test_a_server_whose_errno_is_always_5():
    with mounted(Lionkov(full={"f": b""})) as top:
        does_ordinary_work_beside(top)
        with fails_with(errno.ENOTEMPTY):
            os.rmdir(top / "full")


def does_ordinary_work_beside(top):
    os.mkdir(top / "work")
    does_ordinary_work(top / "work")


class Ramfs(Scripted):
    def wstat(self, fids, request):
        node = fids[request.fid]
        is_unset = Wanted.of(request).mode == NONE32
        if is_unset and node.name == b"theirs":
            raise Refusal("not owner")
        reply = super().wstat(fids, request)
        if is_unset:
            node.mode = NONE32 & ~DMDIR | node.mode & DMDIR
        return reply


@pytest.mark.parametrize("first", ["mv f g", "mv theirs g", "sync f", "touch f", "truncate -s1 f"])
def test_a_server_that_stores_the_mode_that_means_leave_it(first):
    with mounted(server := Ramfs(f=b"data", theirs=b"data", d={})) as top:
        run(f"{first}; mv d folder; echo new > n; mv n m; touch m; sync m", top)
        modes = {node.mode for node in server.root.children.values()}
        assert modes == {0o644, DMDIR | 0o755}


class U9fs(Scripted):
    def wstat(self, fids, request):
        if Wanted.of(request).name and fids[request.fid].parent is self.root:
            raise Refusal("whoops: can't happen in u9fs")
        return super().wstat(fids, request)


def test_a_server_that_renames_nothing_in_its_top_folder():
    with mounted(server := U9fs(a=b"a", b=b"b", c=b"c", d={})) as top:
        with opened(top / "a") as moved, opened(top / "b") as replaced:
            os.rename(top / "a", top / "b")
            os.pwrite(moved, b"!", 1)
            assert os.read(replaced, 9) == b"b"
        os.rename(top / "b", top / "c")
        with fails_with(errno.EXDEV):
            os.rename(top / "d", top / "e")
        wait_until(lambda: server.root.contents() == {"c": b"a!", "d": {}}, "the silly name to go")
        run("rm -r c d", top)
        does_ordinary_work(top)


ON_STANDARD_STREAMS = """
import os, socket, types
from tests.backends.ninep.scripted import Scripted
with socket.socket(fileno=os.dup(0)) as inetd:
    inetd.send(b"!")
    [connection] = socket.recv_fds(inetd, 1, 1)[1]
os.dup2(connection, 0), os.dup2(connection, 1)
reader, writer = os.fdopen(0, "rb"), os.fdopen(1, "wb", 0)
streams = types.SimpleNamespace(recv=lambda size, _: reader.read(size), sendall=writer.write)
Scripted(f=b"served").serve(streams)
"""


def test_a_server_on_its_standard_streams_that_is_started_as_by_inetd():
    """It is started ahead, since on a busy machine Python takes longer than the mount waits."""

    def hand_over(connection):
        socket.send_fds(ours, [b"!"], [connection.fileno()])
        server.wait()

    ours, theirs = socket.socketpair()
    with theirs:
        words = [sys.executable, "-c", ON_STANDARD_STREAMS]
        server = subprocess.Popen(words, stdin=theirs, stderr=subprocess.DEVNULL)
    inetd = Listener(hand_over)
    inetd.options = ()
    with server, ours:
        assert ours.recv(1) == b"!"
        with mounted(inetd, "version=9P2000") as top:
            assert (top / "f").read_text() == "served"


def test_more_blocked_reads_than_a_server_takes_requests():
    server = Scripted(f=b"served", **{f"event{number}": Queue() for number in range(70)})
    server.most_outstanding = 64
    with server, mount_9p(server, "timeo=4") as mount, ThreadPoolExecutor(70) as pool:
        files = [os.open(mount.path / f"event{number}", os.O_RDONLY) for number in range(70)]
        reads = [pool.submit(os.read, file, 99) for file in files]
        try:
            time.sleep(4)
            assert "lost the connection" not in mount.log
            assert (mount.path / "f").read_text() == "served"
            for number in (69, 0, 35):
                server.root[f"event{number}"].records.append(b"first")
                server.wake()
                assert reads[number].result(20) == b"first"
        finally:
            for number in range(70):
                server.root[f"event{number}"].records.append(b"%d" % number)
            server.wake()
            results = [read.exception(20) or read.result() for read in reads]
            for file in files:
                os.close(file)
        assert results == [b"first" if n in (69, 0, 35) else b"%d" % n for n in range(70)]


def test_the_texts_of_9front():
    texts = {
        "device or object already in use": errno.EBUSY, "file locked": errno.EBUSY,
        "phase error -- use after remove": errno.ENOENT,
        "bad character in directory name": errno.EINVAL, "ill-formed control message": errno.EINVAL,
    }  # fmt: skip
    server = Scripted(ctl=Queue(), d={"f": b""})
    server.not_empty = "invalid operation"

    def refuse_with_what_is_written(request):
        if request.kind == T.WRITE:
            raise Refusal(request.body[16:].decode())

    server.before = refuse_with_what_is_written
    with mounted(server) as top, opened(top / "ctl", os.O_WRONLY) as ctl:
        for text, code in texts.items():
            with fails_with(code):
                os.write(ctl, text.encode())
        with fails_with(errno.ENOTEMPTY):
            os.rmdir(top / "d")


class Hugelgupf(Listener):
    """A relay in front of diod."""

    def __init__(self, diod):
        super().__init__()
        self._target = "127.0.0.1", diod.port
        self.is_disk_broken = False

    def refusal(self, appending, kind, body):
        if kind in (T.LOPEN, T.LCREATE):
            flags = U32.unpack(body[4:] if kind == T.LOPEN else body[-12:-8])[0]
            appending[body[:4]] = flags & 0o2000
        if kind == T.WRITE and (len(body) > 16 if self.is_disk_broken else appending[body[:4]]):
            return errno.EIO
        is_resize = kind == T.SETATTR and U32.unpack_from(body, 4)[0] == 8
        return errno.ENOSYS if kind in (T.STATFS, T.SETATTR) and not is_resize else 0

    def serve(self, client):
        appending = {}
        with socket.create_connection(self._target) as server:
            while True:
                kind, tag, body = receive_9p(client)
                if code := self.refusal(appending, kind, body):
                    client.sendall(message(RLERROR, tag, U32.pack(code)))
                else:
                    server.sendall(message(kind, tag, body))
                    client.sendall(message(*receive_9p(server)))


def test_a_server_without_appends_chmod_times_or_statfs():
    with Diod() as diod, Hugelgupf(diod) as relay, mount_9p(diod, address=relay.address) as mount:
        does_ordinary_work(mount.path)
        script = "touch t; chmod 644 t; echo abc >> t; truncate -s2 t; df . >/dev/null; cat t"
        assert run(script, mount.path) == "ab"
        with fails_with(errno.EOPNOTSUPP):
            os.chmod(mount.path / "t", 0o600)
        with fails_with(errno.EOPNOTSUPP):
            os.utime(mount.path / "t", (1, 1))


def test_a_failing_disk_is_not_taken_for_a_server_without_appends():
    with Diod() as diod, Hugelgupf(diod) as relay, mount_9p(diod, address=relay.address) as mount:
        relay.is_disk_broken = True
        with opened(mount.path / "f", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as file:
            with fails_with(errno.EIO):
                os.write(file, b"data")
            assert "cannot append" not in mount.log
