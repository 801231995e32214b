"""Speaks 9P with a child process on its standard input and output, as for `exec!ssh host u9fs`.

Each connection starts the command anew, and stops it at the end. The last of its standard error is
kept, so that a failure can be reported in the command's own words.
"""

import contextlib
import ctypes
import os
import shlex
import shutil
import signal
import socket
import subprocess
import weakref

import trio

from ninep.errors import CannotRun
from ninep.transports.base import Transport

_KEPT_BYTES, _SHOWN_LINES = 4096, 3
# The second leaves a person time to answer a prompt, such as ssh's for a password.
_VERSION_TIMEOUT, _VERSION_TIMEOUT_WITH_PROMPT = 30.0, 600.0
_ENDING_SECONDS = 1.0
_PR_SET_PDEATHSIG = 1


def _has_terminal() -> bool:
    with contextlib.suppress(OSError), open("/dev/tty", "rb"):
        return True
    return False


class CommandTransport(Transport):
    """One run of the command.

    If it `may_prompt`, it shares our terminal and process group, and only the process itself is
    signalled. Otherwise it has a session of its own, and its whole group is stopped with it.
    """

    def __init__(
        self,
        stream: trio.SocketStream,
        process: subprocess.Popen[bytes],
        name: str,
        may_prompt: bool,
    ) -> None:
        super().__init__(stream)
        self._process, self._name, self._may_prompt = process, name, may_prompt
        self._stderr = b""
        self._is_over = trio.Event()
        self.version_timeout = _VERSION_TIMEOUT_WITH_PROMPT if may_prompt else _VERSION_TIMEOUT

    async def _listen(self) -> None:
        assert self._process.stderr is not None
        async with trio.lowlevel.FdStream(os.dup(self._process.stderr.fileno())) as errors:
            async for data in errors:
                self._stderr = (self._stderr + data)[-_KEPT_BYTES:]

    async def _await_exit(self, seconds: float) -> bool:
        """Wait for the process to exit, without reaping it.

        As long as it is a zombie its id cannot be reused, so signalling its group remains safe.
        """
        with trio.move_on_after(seconds):
            while not os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                await trio.sleep(0.005)
            return True
        return False

    def _signal(self, number: int) -> None:
        with contextlib.suppress(OSError):
            (os.kill if self._may_prompt else os.killpg)(self._process.pid, number)

    async def run(self, ended: trio.Event) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._listen)
            await ended.wait()
            # A failing command may close its output before it prints the reason, so give it a
            # moment before stopping it.
            await self._await_exit(0.1)
            self._signal(signal.SIGTERM)
            await self._await_exit(_ENDING_SECONDS)
            self._signal(signal.SIGKILL)
            await self._await_exit(_ENDING_SECONDS)
            await trio.sleep(0.005)
            nursery.cancel_scope.cancel()
        self._process.poll()
        if self._process.stderr is not None:
            self._process.stderr.close()
        self._is_over.set()

    async def failure_message(self) -> str | None:
        await self._is_over.wait()
        status = self._process.returncode or 0
        lines = [line.strip() for line in self._stderr.decode(errors="replace").splitlines()]
        said = "; ".join([line for line in lines if line][-_SHOWN_LINES:])
        said = said if said.isprintable() else ascii(said)
        # A clean exit, or death by one of our own signals, explains nothing.
        if status <= 0 and status in (0, -signal.SIGTERM, -signal.SIGKILL):
            return None
        how = f"status {status}" if status > 0 else f"signal {-status}"
        return f"{self._name} ended with {how}" + (f": {said}" if said else "")


class ServerCommand:
    """A command line that can be started again and again, once for each connection.

    The program's path, the working directory and the environment are captured now. By the time of a
    reconnect, our own mount may cover that directory, and looking it up would need the very
    connection that we are trying to make.
    """

    def __init__(self, text: str) -> None:
        self._words = shlex.split(text)
        found = shutil.which(self._words[0])
        self._program = found and os.path.abspath(found)
        self._folder = os.open(os.curdir, os.O_PATH)
        weakref.finalize(self, os.close, self._folder)
        # PASSWD may hold the mount's password, which the command has no need to see.
        self._environment = {k: v for k, v in os.environ.items() if k != "PASSWD"}
        self._prctl = ctypes.CDLL(None).prctl

    def _prepare(self) -> None:
        """Set the child up between fork and exec. It gets SIGTERM if we die."""
        os.fchdir(self._folder)
        self._prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        # Signals from the terminal are meant for us. The command has to survive them, because we
        # still need it to send our last writes.
        for each in (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT):
            signal.signal(each, signal.SIG_IGN)

    def start(self, is_first: bool) -> Transport:
        """Start the command. Only for the first connection may it use the terminal.

        During a reconnect, a prompt that nobody answers would block the whole mount.
        """
        name, may_prompt = self._words[0], is_first and _has_terminal()
        if self._program is None:
            raise CannotRun(f"cannot run {name!r}: no such command")
        ours, theirs = socket.socketpair()
        with ours, theirs:
            try:
                process = subprocess.Popen(
                    self._words, executable=self._program, env=self._environment,
                    stdin=theirs.fileno(), stdout=theirs.fileno(), stderr=subprocess.PIPE,
                    start_new_session=not may_prompt, preexec_fn=self._prepare,
                )  # fmt: skip
            except (OSError, subprocess.SubprocessError) as error:
                reason = getattr(error, "strerror", None) or error
                raise CannotRun(f"cannot run {name!r}: {reason}") from None
            stream = trio.SocketStream(trio.socket.from_stdlib_socket(ours.dup()))
        return CommandTransport(stream, process, name, may_prompt)
