"""An SMB client that is not ours: smbprotocol."""

import uuid

from smbprotocol.connection import Connection
from smbprotocol.open import Open, SMB2LockElement
from smbprotocol.session import Session
from smbprotocol.tree import TreeConnect

_ACCESS = {"r": 0x1, "w": 0x2, "d": 0x10000}
_SHARE = {"r": 1, "w": 2, "d": 4}
_IMPERSONATE, _OPEN, _EXCLUSIVE_AT_ONCE = 2, 1, 0x12


class OtherClient:
    """`server` has `host`, `port`, `user` and `password`."""

    def __init__(self, server, share="share"):
        self._connection = Connection(uuid.uuid4(), server.host, server.port)
        self._connection.connect()
        session = Session(self._connection, server.user, server.password, False, "ntlm")
        session.connect()
        self._tree = TreeConnect(session, rf"\\{server.host}\{share}")
        self._tree.connect()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._connection.disconnect()

    def open(self, path, access, share, options=0):
        """`access` and `share` hold any of r, w and d."""
        opened = Open(self._tree, path)
        rights, sharing = sum(_ACCESS[each] for each in access), sum(_SHARE[each] for each in share)
        opened.create(_IMPERSONATE, rights, 0, sharing, _OPEN, options)
        return opened

    def lock(self, opened, start, length):
        element = SMB2LockElement()
        element["offset"], element["length"], element["flags"] = start, length, _EXCLUSIVE_AT_ONCE
        opened.lock([element])
