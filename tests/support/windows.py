"""Samba behind a relay that behaves as Windows and filers are documented to. It is not Windows.

The relay is in windows_relay.py. It can change only what is not signed, so mounts log in as guests.
"""

import subprocess
import sys
from pathlib import Path

from tests.support.processes import spawn, stop
from tests.support.samba import Samba

_SETTINGS = {"guest account": "root"}
_SHARE_SETTINGS = {
    "guest ok": "yes",
    # No folder is renamed while any client has something open beneath it.
    "strict rename": "yes",
    "mangled names": "no",
}


class Windows(Samba):
    """Leaving it fails if a client has sent a message for which Windows drops the connection."""

    login = "guest"

    def __init__(self, settings=None, **keywords):
        super().__init__(_SETTINGS | (settings or {}), _SHARE_SETTINGS, **keywords)

    def __enter__(self):
        words = [sys.executable, "-m", "tests.support.windows_relay", self.own_port, self.root]
        with (self.home / "complaints").open("wb") as complaints:
            self._relay = spawn(
                words, stdout=subprocess.PIPE, stderr=complaints, cwd=Path(__file__).parents[2]
            )
        with self._relay.stdout as line:
            self.port = int(line.readline())
        return super().__enter__()

    def __exit__(self, failure, *_):
        stop(self._relay)
        complaints = (self.home / "complaints").read_text()
        super().__exit__()
        assert failure or not complaints, complaints
