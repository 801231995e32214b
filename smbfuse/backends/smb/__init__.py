"""The back end for SMB 2 and 3, built on the protocol library `smbfuse.smb`.

It has two aims. One is speed on a slow link: most calls are one compound, and so one round trip,
and a lease lets the file system cache a file until another client wants it. The other is POSIX
behaviour on top of a Windows model of files, including after a lost connection.

backend.py (read it first) implements the back-end interface for one share, and posix_backend.py
varies it for the POSIX extensions. opening.py connects one. The rest is in five packages:

- `common` has all that is shared with the back end for SMB1.
- `connection` logs in, reconnects, and keeps the state of a share.
- `paths` has the requests that work on a name.
- `files` has the requests that work on an open file.
- `dfs` joins several shares into one tree.

Every request runs within `Share.call`, and may be run again there after a reconnect. Servers differ
a great deal, so many comments name the one that forces a workaround.
"""

from smbfuse.backends.smb.common.errors import UnknownShare
from smbfuse.backends.smb.opening import open_backend
from smbfuse.backends.smb.snapshots import list_snapshots

__all__ = ["UnknownShare", "list_snapshots", "open_backend"]
