"""The back end for SMB1, for old servers. It is used only if the mount asks for `vers=1.0`.

Most of its logic is shared with SMB2, and lives in `smbfuse.backends.smb.common`. This package
supplies the SMB1 requests. We use no leases, compounds or durable handles here. So a file is always
reopened by its path after a lost connection, and its locks do not survive that. A new file cannot
be marked as ours either, so a create whose reply is lost fails with EIO.

Read backend.py first. share.py and connect.py keep the connection, mutations.py changes names, and
file.py and locks.py serve open files.
"""

from smbfuse.backends.smb1.backend import open_backend

__all__ = ["open_backend"]
