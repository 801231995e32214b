"""smbprotocol as another client of a Samba: one that shares no code with ours."""

import contextlib
import uuid

from smbprotocol.connection import Connection
from smbprotocol.open import (
    CreateDisposition,
    CreateOptions,
    ImpersonationLevel,
    Open,
    SMB2LockElement,
)
from smbprotocol.session import Session
from smbprotocol.tree import TreeConnect

READ, WRITE, DELETE = 1, 2, 4  # As in share modes.
_EXCLUSIVE_NOW = 0x12


class Peer:
    def __init__(self, host, port, share, user, password):
        self._connection = Connection(uuid.uuid4(), host, port)
        self._connection.connect()
        session = Session(self._connection, user, password, False, auth_protocol="ntlm")
        session.connect()
        self._tree = TreeConnect(session, rf"\\{host}\{share}")
        self._tree.connect()

    @classmethod
    def of(cls, samba):
        return cls(samba.host, samba.port, "share", samba.user, samba.password)

    def close(self):
        self._connection.disconnect()

    @contextlib.contextmanager
    def open(self, path, access=READ | WRITE, sharing=READ | WRITE | DELETE):
        file = Open(self._tree, path.replace("/", "\\"))
        mask = access & (READ | WRITE) | (0x10000 if access & DELETE else 0)
        file.create(
            ImpersonationLevel.Impersonation, mask, 0, sharing,
            CreateDisposition.FILE_OPEN, CreateOptions.FILE_NON_DIRECTORY_FILE,
        )  # fmt: skip
        try:
            yield file
        finally:
            file.close()


def lock(file, offset, length):
    element = SMB2LockElement()
    element["offset"], element["length"], element["flags"] = offset, length, _EXCLUSIVE_NOW
    file.lock([element])
