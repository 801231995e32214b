"""The entry point for every SMB source: one share, all shares of a host, or the neighborhood.

A mount of `//host` is a read-only folder with one subfolder for each share, and the neighborhood
is such a folder of hosts. Both are a `Router` (router.py; read it first), which picks a back end by
the first name of a path. Each of those is a `Submount`, and is connected on first use.

Two rules hold throughout. Looking at a share or a host from outside, as `ls -l` and file managers
do, connects nothing. And a password goes only to a host that the user has named, since anyone can
announce a name on the network.

The modules are imported only when needed, so that a mount of one share starts quickly.
"""

from contextlib import AbstractAsyncContextManager

from smbfuse.backends.settings import SmbSettings
from smbfuse.vfs.backend import Backend, Capabilities, Notices


def open_backend(settings: SmbSettings, notices: Notices) -> AbstractAsyncContextManager[Backend]:
    """The context manager raises `MountError` on entry, and logs off on exit."""
    if not settings.host:
        from smbfuse.backends.browse.neighborhood import open_neighborhood_backend

        return open_neighborhood_backend(settings, notices)
    if not settings.share:
        from smbfuse.backends.browse.host import open_host

        return open_host(settings, notices, waits=True)
    from smbfuse.backends.browse.single import open_share_or_name_others

    return open_share_or_name_others(settings, notices)


def expected_capabilities(settings: SmbSettings) -> Capabilities:
    from smbfuse.backends.browse.single import share_capabilities

    return share_capabilities(settings)
