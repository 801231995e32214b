"""An auth server, and a file server's side of a Plan 9 login that insists on message boundaries."""

import contextlib
import hmac
import os
import select
import socket
import ssl
import struct
import threading

from ninep.auth import des, pak, tickets
from ninep.auth.tickets import DesForm, Form1, TicketRequest
from ninep.transports.tls import psk_context

DOMAIN, HOST_OWNER, USER = "example.test", "bootes", "glenda"
PASSWORDS = {HOST_OWNER: "bootes secret", USER: "correct horse battery"}


def exactly(connection, size):
    data = connection.recv(size, socket.MSG_WAITALL) if size else b""
    if len(data) < size:
        raise EOFError
    return data


def until_nul(connection):
    data = b""
    while not data.endswith(b"\0"):
        data += exactly(connection, 1)
    return data


def receive_9p(connection):
    size, kind, tag = struct.unpack("<IBH", exactly(connection, 7))
    return kind, tag, exactly(connection, size - 7)


def message(kind, tag, body=b""):
    return struct.pack("<IBH", 7 + len(body), kind, tag) + body


class Listener:
    """Runs `serve` in a thread for each connection, on loopback or on a Unix socket."""

    def __init__(self, serve=None, path=None, port=0):
        self.serve = serve or self.serve
        family = socket.AF_UNIX if path else socket.AF_INET
        self._socket = socket.create_server(
            str(path) if path else ("127.0.0.1", port), family=family
        )
        self.port = None if path else self._socket.getsockname()[1]
        self.address = f"unix!{path}" if path else f"tcp!127.0.0.1!{self.port}"
        self.connections = []

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
        self.hang_up()

    def hang_up(self):
        # A copy, or a client that reconnects at once would lose its new connection too.
        for connection in list(self.connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.connections.append(self._socket.accept()[0])
                threading.Thread(target=self._run, args=self.connections[-1:], daemon=True).start()

    def _run(self, connection):
        with connection, contextlib.suppress(EOFError, OSError):
            if self.port:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve(connection)


class AuthServer(Listener):
    allows_des = True

    def serve(self, connection):
        keys = None
        while True:
            request = TicketRequest.parse(exactly(connection, tickets.REQUEST.size))
            users = request.auth_id, request.host_id
            # As Plan 9's does, it makes up a key for an unknown user.
            passwords = [
                PASSWORDS.get(user.decode(), os.urandom(9).hex()).encode() for user in users
            ]
            if request.kind == tickets.PAK:
                connection.sendall(bytes([tickets.OK]))
                keys = []
                for user, password in zip(users, passwords, strict=True):
                    exchange = pak.KeyExchange(user, pak.key_from(password), as_auth_server=True)
                    connection.sendall(exchange.public)
                    keys.append(exchange.finish(exactly(connection, 56)))
            elif keys is None and not self.allows_des:
                connection.sendall(bytes([tickets.ERROR]) + b"DES is disabled".ljust(64, b"\0"))
            else:
                form = Form1() if keys else DesForm()
                server_key, client_key = keys or map(des.key_from, passwords)
                content = request.challenge, request.uid, os.urandom(form.key_size)
                connection.sendall(
                    bytes([tickets.OK])
                    + form.ticket(tickets.CLIENT_TICKET, client_key, *content)
                    + form.ticket(tickets.SERVER_TICKET, server_key, *content)
                )
                keys = None


def _hkdf(key, salt):
    extracted, blocks = hmac.digest(salt, key, "sha256"), [b""]
    for number in range(1, 9):
        info = b"Plan 9 session secret" + bytes([number])
        blocks.append(hmac.digest(extracted, blocks[-1] + info, "sha256"))
    return b"".join(blocks)


class Refused(Exception):
    pass


class ServerSide:
    """`steps` yields a message to send, or the size of one to receive (0: up to a NUL)."""

    def __init__(self, protocols=("p9sk1", "dp9ik"), second_version=False, impostor=False):
        self.protocols, self.second_version, self.impostor = protocols, second_version, impostor
        self.attempts, self.logins = [], []

    def steps(self):
        offer = ["v.2"] * self.second_version + [f"{each}@{DOMAIN}" for each in self.protocols]
        yield " ".join(offer).encode() + b"\0"
        protocol, domain = (yield 0).removesuffix(b"\0").decode().split()
        if protocol not in self.protocols or domain != DOMAIN:
            raise Refused
        self.attempts.append(protocol)
        if self.second_version:
            yield b"OK\0"
        owner, password = HOST_OWNER.encode(), PASSWORDS[HOST_OWNER].encode()
        their_challenge, challenge = (yield 8), os.urandom(8)
        request = TicketRequest(tickets.TICKET_REQUEST, owner, DOMAIN.encode(), challenge)
        if protocol == "dp9ik":
            exchange = pak.KeyExchange(owner, pak.key_from(password))
            yield request._replace(kind=tickets.PAK).encode() + exchange.public
            form, key, nonce = Form1(), exchange.finish((yield 56)), os.urandom(32)
        else:
            yield request.encode()
            form, key, nonce = DesForm(), des.key_from(password), bytes(4)
        both = yield form.ticket_size + form.authenticator_size
        ticket, authenticator = both[: form.ticket_size], both[form.ticket_size :]
        shared = form.shared_key(tickets.SERVER_TICKET, key, ticket, challenge)
        if shared is None or not form.is_authentic(
            tickets.CLIENT_AUTHENTICATOR, shared, authenticator, challenge
        ):
            raise Refused
        self.logins.append(protocol)
        theirs = form.unseal(tickets.CLIENT_AUTHENTICATOR, shared, authenticator)[8:]
        self.secret = _hkdf(shared, theirs + nonce) if protocol == "dp9ik" else des.expand(shared)
        key = os.urandom(form.key_size) if self.impostor else shared
        yield form.seal(tickets.SERVER_AUTHENTICATOR, key, their_challenge + nonce)

    def run_on_stream(self, connection):
        steps, received = self.steps(), None
        with contextlib.suppress(StopIteration):
            while True:
                step, received = steps.send(received), None
                if isinstance(step, bytes):
                    connection.sendall(step)
                else:
                    received = exactly(connection, step) if step else until_nul(connection)


class Gate(Listener):
    """Puts a login in front of a 9P2000 server that has none. `dial` is a context manager."""

    def __init__(self, dial, side, port=0):
        super().__init__(port=port)
        self._dial, self.side = dial, side

    def serve(self, client):
        with self._dial() as server:
            self._log_in(client, server)
            threading.Thread(target=_copy, args=(server, client), daemon=True).start()
            while True:
                kind, tag, body = receive_9p(client)
                server.sendall(message(kind, tag, body))

    def _log_in(self, client, server):
        """Until the attach has gone through and the auth fid is clunked."""
        steps = step = None
        offset, is_attached = 0, False
        while True:
            kind, tag, body = receive_9p(client)
            try:
                if kind == 100 or (kind == 104 and steps and step is None):
                    body = body if kind == 100 else body[:4] + b"\xff" * 4 + body[8:]
                    server.sendall(message(kind, tag, body))
                    client.sendall(message(*receive_9p(server)))
                    is_attached = kind == 104
                    continue
                if kind == 102:
                    steps, reply = self.side.steps(), b"\x08" + bytes(12)
                    step = next(steps)
                elif kind == 120:
                    reply = b""
                elif kind not in (116, 118) or struct.unpack_from("<Q", body, 4)[0] != offset:
                    raise Refused
                elif kind == 116:
                    (count,) = struct.unpack_from("<I", body, 12)
                    if not isinstance(step, bytes) or count != (len(step) if offset else 2048):
                        raise Refused
                    reply, offset = struct.pack("<I", len(step)) + step, offset + len(step)
                    step = next(steps, None)
                else:
                    data = body[16:]
                    if not isinstance(step, int) or len(data) != (step or data.find(0) + 1):
                        raise Refused
                    reply, offset = body[12:16], offset + len(data)
                    step = steps.send(data)
            except Refused:
                client.sendall(message(107, tag, b"\x15\0authentication failed"))
                continue
            client.sendall(message(kind + 1, tag, reply))
            if kind == 120 and is_attached:
                return


class TlsGate(Listener):
    """9front's t9fs in front of the server on `target`; with `is_rcpu`, its rcpu."""

    def __init__(self, target, side=None, is_rcpu=False, suites=None, port=0):
        super().__init__(port=port)
        self.address = f"{'rcpu' if is_rcpu else 'tls'}!127.0.0.1!{self.port}"
        self.side, self.scripts = side or ServerSide(), []
        self._target, self._is_rcpu, self._suites = target, is_rcpu, suites
        self.complaint = None

    def serve(self, client):
        with contextlib.suppress(Refused):
            self.side.run_on_stream(client)
            secret, context = self.side.secret, psk_context(ssl.PROTOCOL_TLS_SERVER)
            context.set_psk_server_callback(lambda name: secret if name == "p9secret" else b"")
            if self._suites:
                context.set_ciphers(self._suites)
            with context.wrap_socket(client.dup(), server_side=True) as secured:
                self._serve_secured(secured)

    def _serve_secured(self, secured):
        if self._is_rcpu:
            with secured.makefile("rb", 0) as lines:
                length, script = lines.readline(), b""
                while len(length) == 8 and len(script) < int(length):
                    script += lines.read(int(length) - len(script))
            self.scripts.append(script)
        if self.complaint:
            secured.sendall(self.complaint)
            secured.recv(4096)
            return
        with socket.create_connection(("127.0.0.1", self._target)) as server:
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                ready = (
                    [secured] if secured.pending() else select.select([secured, server], [], [])[0]
                )
                for source in ready:
                    if not (data := source.recv(1 << 16)):
                        return
                    (server if source is secured else secured).sendall(data)


def _copy(source, target):
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
