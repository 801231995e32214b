"""The back end for SMB 2 and 3."""

from smbfuse.backends.smb.common.errors import UnknownShare
from smbfuse.backends.smb.opening import open_backend
from smbfuse.backends.smb.snapshots import list_snapshots

__all__ = ["UnknownShare", "list_snapshots", "open_backend"]
