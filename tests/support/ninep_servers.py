"""Real 9P servers on loopback. Each exports `root`, which a mount shows at `subfolder`."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.plan9_auth import (
    PASSWORDS,
    USER,
    AuthServer,
    Gate,
    Listener,
    ServerSide,
    exactly,
    until_nul,
)
from tests.support.processes import free_port, listening, need, spawn, stop, wait_until

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class _Server:
    subfolder = ""
    options = ()

    def __init__(self, parent=None):
        self.home = Path(tempfile.mkdtemp(prefix="ninep-", dir=parent))
        self.home.chmod(0o755)
        self.root = self.home / "tree"
        self.root.mkdir()
        self.root.chmod(0o777)
        self.port = free_port()
        self.address = f"tcp!127.0.0.1!{self.port}"
        self.process = None

    def start(self):
        self.process = spawn(self.command(), **QUIET)
        wait_until(lambda: listening(self.port), "the 9P server to listen")

    def kill(self):
        if self.process:
            stop(self.process)
            self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.home, ignore_errors=True)


class Diod(_Server):
    """9P2000.L, on TCP and on the Unix socket `socket`."""

    def __init__(self, parent=None):
        super().__init__(parent)
        self.socket = self.home / "socket"
        self.options = (f"aname={self.root}",)

    def command(self):
        listen = "-l", f"127.0.0.1:{self.port}", "-l", self.socket
        return [need("diod"), "-f", "-n", "-N", "-c", "/dev/null", *listen, "-e", self.root]


class P9fs(_Server):
    """9P2000 or, with `dotu`, 9P2000.u."""

    def __init__(self, dotu=False):
        super().__init__()
        self._flags = ["-w", "-D"] if dotu else ["-w"]

    def command(self):
        where = "-a", "127.0.0.1", "-p", self.port, "-r", self.root
        return [sys.executable, "-m", "py9p", *self._flags, *where]


class Drawterm(_Server):
    """Plan 9's own file server, behind a login. It is drawterm that dials, once for each client."""

    def __init__(self, side=None, drawterm_side=None):
        super().__init__()
        self.side = side or ServerSide()
        self.drawterm_side = drawterm_side or ServerSide()
        # It creates files only below its top folder.
        self.subfolder = "root/tree"
        self.credentials = self.home / "credentials"
        self.credentials.touch(0o600)
        self.credentials.write_text(f"username={USER}\npassword={PASSWORDS[USER]}\n")
        self._cleanup = contextlib.ExitStack()

    def start(self):
        self.auth_server = self._cleanup.enter_context(AuthServer())
        self._secstore = self._cleanup.enter_context(Listener(lambda connection: None))
        self.gate = self._cleanup.enter_context(Gate(self.dial, self.side))
        self.port, self.address = self.gate.port, self.gate.address
        self.options = f"credentials={self.credentials}", f"authsrv={self.auth_server.address}"

    def kill(self):
        self._cleanup.close()

    @contextlib.contextmanager
    def dial(self):
        with socket.create_server(("127.0.0.1", 0)) as listener, contextlib.ExitStack() as cleanup:
            words = [
                need("drawterm"), "-G", "-O", "-e", "clear", "-u", USER, "-r", self.home,
                "-h", f"tcp!127.0.0.1!{listener.getsockname()[1]}",
                "-a", self.auth_server.address, "-s", self._secstore.address,
            ]  # fmt: skip
            environment = os.environ | {"PASS": PASSWORDS[USER], "NAMESPACE": "/nonexistent"}
            # What is written to this process's input comes out of /dev/cons.
            self.console = spawn(words, env=environment, stdin=subprocess.PIPE, bufsize=0, **QUIET)
            cleanup.callback(stop, self.console)
            self._cleanup.callback(stop, self.console)
            listener.settimeout(20)
            connection = cleanup.enter_context(listener.accept()[0])
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            assert until_nul(connection) == b"p9\0"
            connection.sendall(b"\0")
            self.drawterm_side.run_on_stream(connection)
            until_nul(connection)
            connection.sendall(b"FS\0/\0")
            assert exactly(connection, 2) == b"OK"
            yield connection
