"""The front door for every SMB source: one share, all of a host's, or the neighborhood."""

from contextlib import AbstractAsyncContextManager

from smbfuse.backends.settings import SmbSettings
from smbfuse.vfs.backend import Backend, Notices


def open_backend(settings: SmbSettings, notices: Notices) -> AbstractAsyncContextManager[Backend]:
    """Raises `MountError` on entry, and logs off on exit."""
    if not settings.host:
        from smbfuse.backends.browse.neighborhood import open_neighborhood_backend

        return open_neighborhood_backend(settings, notices)
    if not settings.share:
        from smbfuse.backends.browse.host import open_host

        return open_host(settings, notices, waits=True)
    from smbfuse.backends.browse.single import open_share_or_name_others

    return open_share_or_name_others(settings, notices)
