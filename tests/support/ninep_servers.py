"""Real 9P servers on loopback. Each exports `root`, which a mount shows at `subfolder`."""

import contextlib
import os
import resource
import shutil
import signal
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
from tests.support.processes import free_port, need, spawn, start_server, stop, wait_until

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
        self.process = start_server(self.command(), self.home / "output", self.port)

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


def diod_command(scratch, *arguments, login=False):
    """diod ends if it cannot raise its limit on core dumps, as after sudo in a container."""
    command = [need("diod"), "-f", *([] if login else ["-n", "-N"]), "-c", "/dev/null", *arguments]
    if resource.getrlimit(resource.RLIMIT_CORE)[1] == resource.RLIM_INFINITY:
        return command
    library = scratch / "keep-limits.so"
    source = b"int setrlimit(void) { return 0; } int setrlimit64(void) { return 0; }"
    subprocess.run(["gcc", "-shared", "-xc", "-o", library, "-"], input=source, check=True)
    return ["env", f"LD_PRELOAD={library}", *command]


class Diod(_Server):
    """9P2000.L, on TCP and on the Unix socket `socket`."""

    def __init__(self, parent=None):
        super().__init__(parent)
        self.socket = self.home / "socket"
        self.options = (f"aname={self.root}",)

    def command(self):
        listen = "-l", f"127.0.0.1:{self.port}", "-l", self.socket
        return diod_command(self.home, *listen, "-e", self.root)


class Munged(contextlib.ExitStack):
    """A munged with a key of its own. Under `environment`, the `munge` command asks this one."""

    def __enter__(self):
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="munge-")))
        self.home.chmod(0o755)
        self.socket = self.home / "munge.socket.2"
        (self.home / "key").touch(0o600)
        (self.home / "key").write_bytes(os.urandom(128))
        (self.home / "munge").write_text(f'#!/bin/sh\nexec {need("munge")} -S {self.socket} "$@"\n')
        (self.home / "munge").chmod(0o755)
        self.environment = os.environ | {"PATH": f"{self.home}:{os.environ['PATH']}"}
        files = [f"--{each}-file={self.home / each}" for each in ("key", "pid", "seed", "log")]
        self.process = spawn([need("munged"), "-F", "-f", "-S", self.socket, *files], **QUIET)
        self.callback(stop, self.process)
        wait_until(self.socket.exists, "munged")
        return self


class MungeDiod(Diod):
    """diod as Debian ships it. It finds `munged` at the usual path, in a /run of its own."""

    def __init__(self, munged):
        super().__init__()
        self._munged = munged

    def command(self):
        script = 'mount -t tmpfs none /run && ln -s "$0" /run/munge && exec "$@"'
        words = "-l", f"127.0.0.1:{self.port}", "-e", self.root
        diod = diod_command(self.home, *words, login=True)
        return ["unshare", "--mount", "sh", "-c", script, self._munged.home, *diod]


class P9fs(_Server):
    """9P2000 or, with `dotu`, 9P2000.u."""

    def __init__(self, dotu=False):
        super().__init__()
        self._flags = ["-w", "-D"] if dotu else ["-w"]

    def command(self):
        where = "-a", "127.0.0.1", "-p", self.port, "-r", self.root
        return [sys.executable, "-m", "py9p", *self._flags, *where]


class Drawterm(_Server):
    """A `Bridge` in a process of its own. In this one, a call that holds the GIL while it waits
    for the mount, as a fork or a page fault does, would stop the threads that serve it."""

    # drawterm creates files only below its top folder.
    subfolder = "root/tree"

    def __init__(self):
        super().__init__()
        self._auth_port = free_port()
        self.options = login_options(self.home, f"127.0.0.1:{self._auth_port}")

    def command(self):
        code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}); "
        code += f"from {__name__} import serve_bridge; serve_bridge(*sys.argv[1:])"
        return [sys.executable, "-c", code, self.home, self.port, self._auth_port]


def login_options(folder, auth_server):
    credentials = folder / "credentials"
    credentials.touch(0o600)
    credentials.write_text(f"username={USER}\npassword={PASSWORDS[USER]}\n")
    return f"credentials={credentials}", f"authsrv={auth_server}"


def serve_bridge(folder, port, auth_port):
    with Bridge(folder, port=int(port), auth_port=int(auth_port)):
        signal.pause()


class Bridge(contextlib.ExitStack):
    """Plan 9's own file server, behind a login. It is drawterm that dials, once for each client."""

    def __init__(self, folder, side=None, drawterm_side=None, port=0, auth_port=0):
        super().__init__()
        self.home = folder
        self.side, self.drawterm_side = side or ServerSide(), drawterm_side or ServerSide()
        self.auth_server = self.enter_context(AuthServer(port=auth_port))
        self._secstore = self.enter_context(Listener(lambda connection: None))
        self.gate = self.enter_context(Gate(self.dial, self.side, port))
        self.address = self.gate.address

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
            self.console = subprocess.Popen(
                words, env=environment, stdin=subprocess.PIPE, bufsize=0, **QUIET
            )
            cleanup.callback(self.console.wait)
            cleanup.callback(self.console.kill)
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
