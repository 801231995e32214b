"""Samba as an SMB1 server, and ways to make it seem older or less reliable."""

import struct

from smbfuse.backends.browse import open_backend
from smbfuse.smb.smb1.header import Command
from tests.backends.smb.meddler import Cut, Meddler
from tests.backends.smb.support import Recorder, settings_for

SMB1_ONLY = {
    "server min protocol": "NT1",
    "server max protocol": "NT1",
    "raw NTLMv2 auth": "yes",
    "map to guest": "bad user",
}


def settings_of(server, **changes):
    return settings_for(server, **{"smb1": True} | changes)


def connected(server, **changes):
    return open_backend(settings_of(server, **changes), Recorder())


class Smb1Meddler(Meddler):
    def once(self, hook, command, action):
        def meddle(frame):
            if frame[4] != command:
                return frame
            setattr(self, hook, lambda frame: frame)
            return action(frame)

        setattr(self, hook, meddle)

    def hide_extended_security(self):
        """The server then answers as a Time Capsule does."""

        def meddle(frame):
            if frame[4] == Command.NEGOTIATE:
                frame[11] &= ~0x08
            return frame

        self.on_request = meddle

    def change_terms(self, *, security=None, without=0, max_buffer=None):
        def meddle(frame):
            if frame[4] == Command.NEGOTIATE:
                frame[35] = frame[35] if security is None else security
                (capabilities,) = struct.unpack_from("<I", frame, 52)
                struct.pack_into("<I", frame, 52, capabilities & ~without)
                if max_buffer:
                    struct.pack_into("<I", frame, 40, max_buffer)
            return frame

        self.on_reply = meddle

    def cut_at_reply(self, number):
        """Lose the connection in place of the reply with this number, counted from now."""
        seen = []

        def meddle(frame):
            seen.append(frame)
            if len(seen) == number:
                raise Cut
            return frame

        self.on_reply = meddle
