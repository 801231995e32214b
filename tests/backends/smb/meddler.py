"""A proxy in front of Samba that drops, alters or forges single SMB frames."""

import contextlib
import socket
import struct
import threading
import time

from smbfuse.smb.header import HEADER, Command

ERROR_BODY = b"\x09" + bytes(8)
_INVALID_PARAMETER = 0xC000000D


class Cut(Exception):
    """Raised by a hook, it ends the connection instead of passing the frame on."""


class Raw(bytes):
    """Returned by a hook, it is sent with no length in front."""


def parts(frame):
    """The offset and command of each message in a frame."""
    offset = 0
    while frame[offset : offset + 4] == b"\xfeSMB":
        command, following = struct.unpack_from("<12xH6xI", frame, offset)
        yield offset, command
        if not following:
            return
        offset += following


def holds(frame, command):
    return any(found == command for _, found in parts(frame))


def rewrite(frame, command, edit):
    """`edit` gets the status and the body of each `command` in the frame, and returns new ones."""

    def edit_one(fields, body):
        if fields[4] == command and fields[3] != 0x103:
            fields[3], body = edit(fields[3], body)
        return body

    return edited(frame, edit_one)


def edited(frame, edit):
    """`edit` may change the fields of each message's header, and returns its body."""
    starts = [offset for offset, _ in parts(frame)]
    result = b""
    for start, end in zip(starts, [*starts[1:], len(frame)], strict=True):
        fields = list(HEADER.unpack_from(frame, start))
        body = edit(fields, bytes(frame[start + 64 : end]))
        if end < len(frame):
            body += bytes(-len(body) % 8)
            fields[7] = 64 + len(body)
        result += HEADER.pack(*fields) + body
    return result


class Refuser:
    """Answers for the server, which gets an ECHO in place of each request that is refused.

    `judge` gets a request's command and body, and returns a status or None. With `as_windows`, the
    rest of a compound fails too. The session has to be a guest's, which is not signed.
    """

    def __init__(self, meddler, judge, as_windows=True):
        self.judge, self.as_windows = judge, as_windows
        # The command and the status of each request that `judge` refused.
        self.refused = []
        self._owed = {}
        meddler.on_request, meddler.on_reply = self._on_request, self._on_reply

    def _on_request(self, frame):
        fate = None

        def edit(fields, body):
            nonlocal fate
            command = fields[4]
            if not (status := fate) and (status := self.judge(command, body)):
                self.refused.append((command, status))
                if command == Command.CREATE:
                    fate = status
                elif self.as_windows:
                    fate = _INVALID_PARAMETER
            if not status:
                return body
            self._owed[fields[10], fields[8]] = command, status
            fields[4] = Command.ECHO
            return b"\4\0\0\0"

        return edited(frame, edit)

    def _on_reply(self, frame):
        def edit(fields, body):
            if owed := self._owed.pop((fields[10], fields[8]), None):
                fields[4], fields[3] = owed
            return ERROR_BODY if owed else body

        return edited(frame, edit)


class Meddler:
    """Stands in for a `Samba`. `on_request` and `on_reply` map a frame to the one to send."""

    def __init__(self, samba):
        self._target = (samba.host, samba.port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.host, self.port = self._listener.getsockname()
        self.user, self.password, self.credentials = samba.user, samba.password, samba.credentials
        self.source = f"//{self.host}:{self.port}/share"
        self.on_request = self.on_reply = lambda frame: frame

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._sockets.append(self._listener)
        self.cut()
        self._listener.close()

    def cut(self):
        while self._sockets:
            with contextlib.suppress(OSError):
                self._sockets.pop().shutdown(socket.SHUT_RDWR)

    def once(self, hook, command, action):
        """Apply `action` to the next frame that holds `command` and is no interim reply."""

        def meddle(frame):
            if not holds(frame, command) or frame[8:12] == b"\3\1\0\0":
                return frame
            setattr(self, hook, lambda frame: frame)
            return action(frame)

        setattr(self, hook, meddle)

    def lose(self, hook, command, meanwhile=lambda: None):
        def action(_):
            meanwhile()
            raise Cut

        self.once(hook, command, action)

    def strand(self, command, seconds):
        """Lose a request and the connection, which the server notices only `seconds` later."""

        def hang_up_on_the_client():
            self._sockets[-2].shutdown(socket.SHUT_RDWR)
            time.sleep(seconds)

        self.lose("on_request", command, hang_up_on_the_client)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    server = socket.create_connection(self._target)
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, server]
                hooks = self.hooks_for_a_connection()
                for ends in ((client, server, "on_request"), (server, client, "on_reply")):
                    threading.Thread(target=self._pump, args=(*ends, hooks), daemon=True).start()

    def hooks_for_a_connection(self):
        """What has its `on_request` and `on_reply`."""
        return self

    def _pump(self, source, sink, hook, hooks):
        with contextlib.suppress(OSError, Cut), source.makefile("rb") as reader:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while len(prefix := reader.read(4)) == 4:
                frame = getattr(hooks, hook)(bytearray(reader.read(int.from_bytes(prefix, "big"))))
                sink.sendall(frame if isinstance(frame, Raw) else len(frame).to_bytes(4) + frame)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()
