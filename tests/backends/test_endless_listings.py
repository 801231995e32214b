"""A listing that never ends meets the real limits, in a daemon whose memory is capped."""

import errno
import itertools
import os
import struct

import pytest

from ninep import records
from ninep.messages import T
from ninep.records import QID, U16, U32, string
from smbfuse.smb.header import Command, to_wire
from tests.backends.smb.meddler import Meddler, rewrite
from tests.support.checks import fails_with
from tests.support.mounts import Mount
from tests.support.plan9_auth import Listener, message, receive_9p
from tests.support.samba import Samba

CAPPED = ["prlimit", f"--data={512 << 20}", "--cpu=60"]
FOLDER = QID.pack(records.QTDIR, 0, 1)
either_length = pytest.mark.parametrize("length", [8, 250])


def endless_names(length):
    return (str(number).zfill(length) for number in itertools.count())


def is_refused_and_the_mount_lives_on(mount):
    with fails_with(errno.EOVERFLOW):
        os.listdir(mount.path)
    assert mount.path.is_dir()


@either_length
def test_smb(length):
    names = endless_names(length)

    def page(*_):
        size = (80 + 2 * length + 7) & ~7
        steps = [size] * (60_000 // size) + [0]
        data = b"".join(
            (struct.pack("<I56xI16x", step, 2 * length) + to_wire(next(names))).ljust(size, b"\0")
            for step in steps
        )
        return 0, struct.pack("<HHI", 9, 72, len(data)) + data

    with Samba(share_settings={"guest ok": "yes"}) as samba, Meddler(samba) as meddler:
        meddler.on_reply = lambda frame: rewrite(frame, Command.QUERY_DIRECTORY, page)
        with Mount("smbfuse", meddler.source, "guest", prefix=CAPPED) as mount:
            is_refused_and_the_mount_lives_on(mount)


@either_length
@pytest.mark.parametrize("version", ["9P2000", "9P2000.L"])
def test_9p(version, length):
    names = endless_names(length)

    def page(entry):
        data = b"".join(entry(next(names).encode()) for _ in range(60_000 // (64 + length)))
        return U32.pack(len(data)) + data

    replies = {
        T.VERSION: lambda body: body,
        T.ATTACH: lambda _: FOLDER,
        T.WALK: lambda body: body[8:10] + FOLDER * U16.unpack_from(body, 8)[0],
        T.OPEN: lambda _: FOLDER + U32.pack(0),
        T.LOPEN: lambda _: FOLDER + U32.pack(0),
        T.STAT: lambda _: records.encode_wstat(False, mode=records.DMDIR | 0o755, size=0),
        T.GETATTR: lambda _: (bytes(8) + FOLDER + U32.pack(0o40755)).ljust(153, b"\0"),
        T.READ: lambda _: page(lambda name: records.encode_wstat(False, name=name)[2:]),
        T.READDIR: lambda _: page(lambda name: FOLDER + name[-8:] + b"\0" + string(name)),
    }

    def serve(connection):
        while True:
            kind, tag, body = receive_9p(connection)
            connection.sendall(message(kind + 1, tag, replies.get(kind, lambda _: b"")(body)))

    options = f"version={version}", "auth=none"
    with Listener(serve) as server, Mount("9pmount", server.address, *options, prefix=CAPPED) as at:
        is_refused_and_the_mount_lives_on(at)
