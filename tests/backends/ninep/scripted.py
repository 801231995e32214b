"""A 9P2000 server in memory. A subclass overrides a request's method to give it a habit."""

import contextlib
import itertools
import struct
import threading
import time
from typing import NamedTuple

from ninep.messages import RERROR, T
from ninep.records import DMDIR, NONE32, QID, U16, U32, Reader, string
from tests.support.checks import sh
from tests.support.mounts import mount_9p
from tests.support.plan9_auth import Listener, message, receive_9p

IO = struct.Struct("<QI")
STAT = struct.Struct("<HI13sIIIQ")
MSIZE = 8192 + 24
_ids = itertools.count(2)


class Refusal(Exception):
    pass


class Blocked(Exception):
    """The request is tried again after each later one, until it is flushed."""


class Node:
    driver = 0

    def __init__(self, content=b"", mode=None):
        self.id, self.version, self.mtime = next(_ids), 0, int(time.time())
        self.name, self.parent, self.children, self.data = b"/", None, {}, b""
        self.is_folder = isinstance(content, dict)
        self.mode = (mode or 0o755) | DMDIR if self.is_folder else mode or 0o644
        if self.is_folder:
            for name, child in content.items():
                self.add(name.encode(), child if isinstance(child, Node) else Node(child))
        else:
            self.data = content

    def add(self, name, child):
        child.name, child.parent, self.children[name] = name, self, child
        return child

    def __getitem__(self, name):
        return self.children[name.encode()]

    def contents(self):
        if not self.is_folder:
            return self.data
        return {name.decode(): child.contents() for name, child in self.children.items()}

    @property
    def qid(self):
        return QID.pack(self.mode >> 24, self.version, self.id)

    def length(self):
        return len(self.data)

    def step(self, name):
        return self.children.get(name)

    def read(self, offset, count):
        return self.data[offset : offset + count]

    def write(self, offset, data):
        self.store(self.data[:offset].ljust(offset, b"\0") + data + self.data[offset + len(data) :])

    def store(self, data):
        self.data, self.version, self.mtime = data, self.version + 1, int(time.time())


class Queue(Node):
    """A record for each read, which blocks while there is none."""

    def __init__(self, *records):
        super().__init__()
        self.records = list(records)

    def read(self, offset, count):
        if not self.records:
            raise Blocked
        return self.records.pop(0)

    def write(self, offset, data):
        self.records.append(data)

    def store(self, data):
        pass


class Request(NamedTuple):
    kind: T
    tag: int
    body: bytes

    @property
    def fid(self):
        return U32.unpack_from(self.body)[0]

    @property
    def rest(self):
        return Reader(self.body[4:])


class Wanted(NamedTuple):
    mode: int
    mtime: int
    length: int
    name: bytes

    @classmethod
    def of(cls, request):
        reader = Reader(request.body[8:])
        *_, mode, _, mtime, length = reader.unpack(STAT)
        return cls(mode, mtime, length, reader.string())


class Scripted(Listener):
    options = ()
    speaks = b"9P2000"
    missing = "file does not exist"
    not_empty = "directory not empty"
    most_outstanding = 1 << 16

    def __init__(self, **files):
        super().__init__()
        self.root = Node(files)
        self.lock = threading.Lock()
        self.blocked = []
        # Called with each request. It may raise a `Refusal`, or EOFError to hang up.
        self.before = self.after = lambda request: None

    def serve(self, connection):
        fids = {}
        while True:
            while len(self.blocked) >= self.most_outstanding:
                time.sleep(0.05)
            kind, tag, body = receive_9p(connection)
            with self.lock:
                self._answer(connection, fids, Request(T(kind), tag, body))
            self.wake()

    def wake(self):
        with self.lock:
            blocked, self.blocked = self.blocked, []
            for each in blocked:
                self._answer(*each)

    def _answer(self, connection, fids, request):
        try:
            self.before(request)
            reply = request.kind + 1, getattr(self, request.kind.name.lower())(fids, request)
            self.after(request)
        except Blocked:
            return self.blocked.append((connection, fids, request))
        except Refusal as refusal:
            reply = RERROR, self.error(str(refusal))
        if reply[1] is not None:
            connection.sendall(message(reply[0], request.tag, reply[1]))
        return None

    def error(self, text):
        return string(text.encode())

    def describe(self, node):
        fixed = node.driver, 0, node.qid, node.mode, node.mtime, node.mtime, node.length()
        unix = string(b"") + bytes(12) if self.speaks.endswith(b".u") else b""
        return string(STAT.pack(*fixed) + string(node.name) + string(b"glenda") * 3 + unix)

    def version(self, fids, request):
        return U32.pack(MSIZE) + string(self.speaks)

    def auth(self, fids, request):
        raise Refusal("authentication not required")

    def attach(self, fids, request):
        fids[request.fid] = self.root
        return self.root.qid

    def flush(self, fids, request):
        (tag,) = U16.unpack(request.body)
        self.blocked = [each for each in self.blocked if each[1] is not fids or each[2].tag != tag]
        return b""

    def walk(self, fids, request):
        node, reader, qids = fids[request.fid], request.rest, []
        new, count = reader.number(U32), reader.number(U16)
        while len(qids) < count and (node := node.step(reader.string())):
            qids.append(node.qid)
        if len(qids) == count:
            fids[new] = node
        elif not qids:
            raise Refusal(self.missing)
        return U16.pack(len(qids)) + b"".join(qids)

    def open(self, fids, request):
        node, mode = fids[request.fid], request.body[4]
        if mode & 3 and not node.mode & 0o200:
            raise Refusal("permission denied")
        if mode & 0x10:
            node.store(b"")
        return node.qid + U32.pack(0)

    def create(self, fids, request):
        folder, reader = fids[request.fid], request.rest
        name, mode = reader.string(), reader.number(U32)
        if name in folder.children or not folder.mode & 0o200:
            raise Refusal("file exists" if name in folder.children else "permission denied")
        node = fids[request.fid] = folder.add(name, Node({} if mode & DMDIR else b"", mode))
        return node.qid + U32.pack(0)

    def read(self, fids, request):
        node, (offset, count) = fids[request.fid], request.rest.unpack(IO)
        if node.is_folder:
            data = b"".join(map(self.describe, node.children.values()))[offset : offset + count]
        else:
            data = node.read(offset, count)
        return U32.pack(len(data)) + data

    def write(self, fids, request):
        offset, count = request.rest.unpack(IO)
        fids[request.fid].write(offset, request.body[16:])
        return U32.pack(count)

    def clunk(self, fids, request):
        fids.pop(request.fid, None)
        return b""

    def remove(self, fids, request):
        node = fids.pop(request.fid)
        if node.children or not node.parent.mode & 0o200:
            raise Refusal(self.not_empty if node.children else "permission denied")
        del node.parent.children[node.name]
        return b""

    def stat(self, fids, request):
        return string(self.describe(fids[request.fid]))

    def wstat(self, fids, request):
        node, wanted = fids[request.fid], Wanted.of(request)
        if wanted.name:
            if wanted.name in node.parent.children or not node.parent.mode & 0o200:
                raise Refusal("file exists" if node.parent.mode & 0o200 else "permission denied")
            node.parent.add(wanted.name, node.parent.children.pop(node.name))
        if wanted.length != 2**64 - 1:
            node.store(node.data[: wanted.length].ljust(wanted.length, b"\0"))
        node.mode = node.mode if wanted.mode == NONE32 else wanted.mode
        node.mtime = node.mtime if wanted.mtime == NONE32 else wanted.mtime
        return b""


@contextlib.contextmanager
def mounted(server, *options):
    with server, mount_9p(server, *options) as mount:
        yield mount.path


def run(script, folder):
    """A child that enters the mount before its exec would stop the threads that serve it."""
    return sh(f"cd {folder}\n{script}", "/")
