"""impacket's SMB server on loopback, which people start to move a few files."""

import shutil
import sys
import tempfile
from pathlib import Path

from tests.support.processes import free_port, start_server, stop
from tests.support.samba import PASSWORD, USER

_PROGRAM = """
import sys
from impacket import ntlm, smbserver
port, root, user, password = sys.argv[1:]
server = smbserver.SimpleSMBServer("127.0.0.1", int(port))
server.addShare("SHARE", root)
server.setSMB2Support(True)
server.addCredential(user, 0, ntlm.compute_lmhash(password), ntlm.compute_nthash(password))
server.start()
"""


class Impacket:
    """Stands in for a `Samba`."""

    def __enter__(self):
        self.host, self.port = "127.0.0.1", free_port()
        self.source = f"//{self.host}:{self.port}/share"
        self.home = Path(tempfile.mkdtemp(prefix="impacket-"))
        self.root = self.home / "share"
        self.root.mkdir()
        self.credentials = self.home / "credentials"
        self.credentials.touch(0o600)
        self.credentials.write_text(f"username={USER}\npassword={PASSWORD}\n")
        words = [sys.executable, "-c", _PROGRAM, self.port, self.root, USER, PASSWORD]
        self.process = start_server(words, self.home / "output", self.port)
        return self

    def __exit__(self, *_):
        stop(self.process)
        shutil.rmtree(self.home, ignore_errors=True)
