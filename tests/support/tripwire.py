"""A proxy for SMB1, SMB2 and 9P that loses or holds a chosen request, or its reply.

A request is chosen by what it does and by its number among its like, so a check that tries each
number in turn need not know how a call is carried out.
"""

import contextlib
import errno
import socket
import struct
import threading
import time
from typing import NamedTuple

from tests.support.kinds import SMB
from tests.support.plan9_auth import Listener
from tests.support.processes import wait_until

CHANGE, READ, LOCK, OTHER = "change", "read", "lock", "other"
ANY = (CHANGE, READ, LOCK, OTHER)
_PATIENCE = 30
# Until Samba has seen a connection end, it makes other clients wait 35 s for that one's leases.
_TIME_TO_NOTICE = 0.1
# Set up for all of these beforehand: a mount that has listed a folder misses later additions.
STEPS = range(1, 25)

# Tlcreate, Tsymlink, Tmknod, Trename, Tsetattr, Txattrcreate, Tlink, Tmkdir, Trenameat, Tunlinkat,
# Twrite and Tremove; then Tread, Tgetattr and Tfsync.
_NINEP = dict.fromkeys((14, 16, 18, 20, 26, 32, 70, 72, 74, 76, 118, 122), CHANGE)
# A trap for OTHER takes these two as well.
DESCRIBE, FLUSH = "describe", "flush"
_NINEP |= {116: READ, 24: DESCRIBE, 50: FLUSH}
# WRITE and SET_INFO; then READ; then LOCK and CANCEL; then FLUSH.
_SMB2 = {9: CHANGE, 17: CHANGE, 8: READ, 10: LOCK, 12: LOCK, 7: FLUSH}
# CREATE_DIRECTORY, DELETE_DIRECTORY, DELETE, RENAME, WRITE_ANDX and NT_RENAME; READ_ANDX; FLUSH.
_SMB1 = dict.fromkeys((0x00, 0x01, 0x06, 0x07, 0x2F, 0xA5), CHANGE) | {0x2E: READ, 0x05: FLUSH}
_RLERROR = 7
_SMB2_CREATE, _SMB1_TRANS2, _SMB1_CREATE = 5, 0x32, 0xA2
_SET_INFORMATION = (b"\6\0", b"\x08\0")
_FILE_OPEN, _DELETE_ON_CLOSE, _PENDING = 1, 0x1000, 0x103


class _Message(NamedTuple):
    tag: int
    # Means nothing in a reply.
    effect: str


def _effect_of_create(frame, offset):
    disposition, options = struct.unpack("<II", frame[offset : offset + 8].ljust(8))
    return CHANGE if disposition != _FILE_OPEN or options & _DELETE_ON_CLOSE else OTHER


def _smb_messages(frame):
    frame = frame[4:]
    if frame.startswith(b"\xffSMB"):
        command, effect = frame[4], _SMB1.get(frame[4], OTHER)
        if command == _SMB1_CREATE:
            effect = _effect_of_create(frame, 68)
        elif command == _SMB1_TRANS2 and frame[61:63] in _SET_INFORMATION:
            effect = CHANGE
        yield _Message(int.from_bytes(frame[30:32], "little"), effect)
    while frame.startswith(b"\xfeSMB"):
        status, command, following, tag = struct.unpack_from("<8xIH6xIQ", frame)
        if command == _SMB2_CREATE:
            effect = _effect_of_create(frame, 100)
        else:
            effect = _SMB2.get(command, OTHER)
        if status != _PENDING:
            yield _Message(tag, effect)
        frame = frame[following:] if following else b""


def _ninep_messages(frame):
    yield _Message(int.from_bytes(frame[5:7], "little"), _NINEP.get(frame[4], OTHER))


class Trap:
    """What is to become of one request. `sprung` is set once it has been lost or is held."""

    def __init__(self, fate, number, effects, meanwhile, times):
        self.times = times
        self.verb, self.victim = fate.split()
        self.left, self.effects, self.meanwhile = number, effects, meanwhile
        self.awaited = None
        self.sprung, self.released, self.over = (threading.Event() for _ in range(3))
        self.failure = None

    def release(self):
        self.released.set()


class Tripwire(Listener):
    """Pass it as a mount's relay. `moved` counts the bytes in both directions."""

    def __init__(self, site):
        super().__init__()
        self._target = ("127.0.0.1", site.server.port)
        self._is_smb = site.kind in SMB
        self._messages = _smb_messages if self._is_smb else _ninep_messages
        self._trap = None
        self._traps_set = 0
        self._is_down = False
        self._passable = threading.Event()
        self._passable.set()
        self.moved = 0

    @property
    def is_interfering(self):
        return self._is_down or bool(self._traps_set)

    @contextlib.contextmanager
    def trap(self, fate, number=1, effects=(CHANGE,), meanwhile=lambda: None, times=1):
        """`fate` is "lose" or "hold", then "request" or "reply"; or on 9P2000.L "fail reply", which
        turns it into ENOSPC.

        A loss ends the connection, and `meanwhile` runs before the next one gets through. A held
        request holds those behind it; a held reply is overtaken. With `times`, so many in a row
        are lost.
        """
        self._trap = trap = Trap(fate, number, effects, meanwhile, times)
        self._traps_set += 1
        try:
            yield trap
        finally:
            self._trap = None
            self._traps_set -= 1
            trap.release()
            if trap.sprung.is_set():
                assert trap.over.wait(_PATIENCE)
        if trap.failure:
            raise trap.failure

    @contextlib.contextmanager
    def outage(self):
        self._is_down = True
        self.hang_up()
        time.sleep(_TIME_TO_NOTICE)
        try:
            yield
        finally:
            self._is_down = False

    def lead_to(self, port):
        """Hang up, and send the next connections to another server."""
        self._target = ("127.0.0.1", port)
        self.hang_up()

    def serve(self, client):
        if self._is_down or not self._passable.wait(_PATIENCE):
            return
        with socket.create_connection(self._target) as server:
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self._pump, args=(server, client, False), daemon=True)
            replies.start()
            self._pump(client, server, True)
            replies.join()

    def _frames(self, source):
        with source.makefile("rb") as reader:
            while len(prefix := reader.read(4)) == 4:
                if self._is_smb:
                    yield prefix + reader.read(int.from_bytes(prefix[1:], "big"))
                else:
                    yield prefix + reader.read(int.from_bytes(prefix, "little") - 4)
                # A delayed ACK would add 40 ms for a server that uses Nagle's algorithm.
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _pump(self, source, sink, is_request):
        client, server = (source, sink) if is_request else (sink, source)
        sending = threading.Lock()

        def send(frame):
            with sending, contextlib.suppress(OSError):
                sink.sendall(frame)

        def hold(trap, frame):
            trap.sprung.set()
            trap.released.wait(_PATIENCE)
            send(frame)
            trap.over.set()

        with contextlib.suppress(OSError):
            for frame in self._frames(source):
                self.moved += len(frame)
                trap = self._trap
                if not trap or not self._springs(trap, frame, is_request):
                    send(frame)
                elif trap.verb == "lose":
                    self._lose(trap, client, server)
                    if is_request:
                        break
                elif trap.verb == "fail":
                    trap.times -= 1
                    trap.left = int(trap.times > 0)
                    send(struct.pack("<IB2sI", 11, _RLERROR, frame[5:7], errno.ENOSPC))
                    trap.sprung.set()
                    trap.over.set()
                elif is_request:
                    hold(trap, frame)
                else:
                    threading.Thread(target=hold, args=(trap, frame), daemon=True).start()
        _shut(client, server)

    def _springs(self, trap, frame, is_request):
        messages = list(self._messages(frame))
        if not is_request:
            if not any(message.tag == trap.awaited for message in messages):
                return False
            trap.awaited = None
            return True
        effects = {*trap.effects, *[DESCRIBE, FLUSH] * (OTHER in trap.effects)}
        tags = [message.tag for message in messages if message.effect in effects]
        trap.left -= bool(tags)
        if not tags or trap.left:
            return False
        if trap.victim == "reply":
            trap.awaited = tags[-1]
        return trap.victim == "request"

    def _lose(self, trap, *ends):
        self._passable.clear()
        trap.sprung.set()
        _shut(*ends)
        time.sleep(_TIME_TO_NOTICE)
        try:
            trap.meanwhile()
        except Exception as error:
            trap.failure = error
        finally:
            trap.times -= 1
            trap.left = int(trap.times > 0)
            self._passable.set()
            trap.over.set()


def _shut(client, server):
    """The server's last replies are still read, since diod dies of SIGPIPE."""
    for end, how in ((client, socket.SHUT_RDWR), (server, socket.SHUT_WR)):
        with contextlib.suppress(OSError):
            end.shutdown(how)


def await_step(trap, mount):
    """Wait until the trap has sprung, or the writeback mount has sent everything without that."""
    wait_until(lambda: trap.sprung.is_set() or not mount.status()["pending_changes"], "a step")


def at_each_step(attempt):
    """Call `attempt` with 1, 2 and so on, for as long as it returns that its trap sprang."""
    for number in STEPS:
        if not attempt(number):
            assert number > 1, "the call sent no such request"
            return
    raise AssertionError("the call's requests do not end")
