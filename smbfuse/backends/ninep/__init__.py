"""The 9P back end."""

from smbfuse.backends.ninep.opening import open_backend

__all__ = ["open_backend"]
