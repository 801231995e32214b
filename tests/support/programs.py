"""A process that makes calls on command, so that a check can signal it or outlast its hang."""

import select
import subprocess
import sys
import textwrap
import time

from tests.support.processes import spawn, stop

OK = "ok"

_INTERPRETER = """
import errno, fcntl, os, select, signal, sys, time

def read(path):
    with open(path, "rb") as file:
        return file.read()

def write(path, data):
    with open(path, "wb") as file:
        file.write(data)

for line in sys.stdin:
    try:
        exec(eval(line))
        print("ok", flush=True)
    except OSError as error:
        print(errno.errorcode[error.errno], flush=True)
    except Exception as error:
        print(repr(error), flush=True)
"""


class Program:
    """Runs Python statements. The outcome of each is `OK`, an errno's name or an exception."""

    def __init__(self, before_call=lambda folder: None):
        """`before_call` hears of the working folder before each statement."""
        self._before_call, self._folder = before_call, None

    def __enter__(self):
        words = [sys.executable, "-I", "-S", "-c", _INTERPRETER]
        self.process = spawn(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        return self

    def __exit__(self, *_):
        with self.process.stdin, self.process.stdout:
            stop(self.process)

    def start(self, code):
        if self._folder is not None:
            self._before_call(self._folder)
        self.process.stdin.write(ascii(textwrap.dedent(code)).encode() + b"\n")

    def start_repeating(self, statement):
        """Background work for a check that counts its own calls."""
        self.start(f"while not select.select([0], [], [], 0)[0]: {statement}")

    def stop_repeating(self):
        self.process.stdin.write(b"'pass'\n")
        outcome, _ = self.outcome(), self.outcome()
        return outcome

    def is_done(self, seconds=0):
        return bool(select.select([self.process.stdout], [], [], seconds)[0])

    def outcome(self, seconds=20):
        assert self.is_done(seconds), f"the call still hangs after {seconds} s"
        return self.process.stdout.readline().decode().strip()

    def attempt(self, code, seconds=20):
        self.start(code)
        return self.outcome(seconds)

    def run(self, code, seconds=20):
        outcome = self.attempt(code, seconds)
        assert outcome == OK, f"{outcome} from {code}"

    def enter(self, folder):
        self._folder = folder
        self.run(f"os.chdir({str(folder)!r})")
        return self

    def runs_into(self, trap, code, seconds=20):
        """Start `code`. True once the trap has sprung, False if the call ends without that."""
        self.start(code)
        deadline = time.monotonic() + seconds
        while not trap.sprung.is_set() and not self.is_done(0.005):
            assert time.monotonic() < deadline, f"the call still hangs after {seconds} s"
        return trap.sprung.is_set()
