"""The back end for SMB1, which is only ever used on request."""

from smbfuse.backends.smb1.backend import open_backend

__all__ = ["open_backend"]
