"""What Windows demands of an SMB1 client, and Samba does not."""

import os
import struct

from tests.backends.smb.meddler import Meddler
from tests.support.checks import opened
from tests.support.mounts import mount_smb
from tests.support.samba import Samba

FLUSH, READ, TRANSACTION2 = 0x05, 0x2E, 0x32
MAX_BUFFER = 4356
SETTINGS = {"server min protocol": "NT1", "max xmit": MAX_BUFFER, "server signing": "mandatory"}


def words_of(frames, command):
    return [frame[33:] for frame in frames if frame[4] == command]


def test_queries_and_signed_reads_fit_the_servers_buffer():
    sent, data = [], os.urandom(100_000)
    with Samba(SETTINGS) as samba, Meddler(samba) as meddler:
        meddler.on_request = lambda frame: sent.append(bytes(frame)) or frame
        for number in range(200):
            (samba.root / f"{number}").touch()
        (samba.root / "0").write_bytes(data)
        with mount_smb(meddler, "vers=1.0") as mount:
            assert len(os.listdir(mount.path)) == 200 and (mount.path / "0").read_bytes() == data
    for command, at in ((TRANSACTION2, 6), (READ, 10)):
        asked = [struct.unpack_from("<H", words, at)[0] for words in words_of(sent, command)]
        assert max(asked) < MAX_BUFFER - 64


def test_fsync_of_a_file_that_was_opened_again_to_read_flushes_it():
    sent = []
    with (
        Samba(SETTINGS) as samba,
        Meddler(samba) as meddler,
        mount_smb(meddler, "vers=1.0") as mount,
    ):
        (mount.path / "f").write_bytes(b"data")
        meddler.on_request = lambda frame: sent.append(bytes(frame)) or frame
        with opened(mount.path / "f", os.O_RDONLY) as file:
            os.fsync(file)
        assert words_of(sent, FLUSH)
