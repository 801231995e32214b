"""Mounts that one check has to itself, since it harms their daemon."""

import contextlib
import subprocess

from tests.support.mounts import is_mounted, mount_9p, mount_smb
from tests.support.sites import SMB
from tests.support.tripwire import Tripwire


@contextlib.contextmanager
def spare_mount(site, *options, **keywords):
    """A tripwire and a mount behind it. The daemon may be dead or stuck by the end."""
    with Tripwire(site) as wire:
        if site.kind in SMB:
            options += ("vers=1.0",) if site.kind == "smb1" else ()
            source = f"//127.0.0.1:{wire.port}/share"
            mount = mount_smb(site.server, *options, source=source, **keywords)
        else:
            mount = mount_9p(site.server, *options, address=wire.address, **keywords)
        with mount:
            try:
                yield wire, mount
            finally:
                # Forcing fails every request, which frees whoever hangs in one.
                if is_mounted(mount.path):
                    subprocess.run(["umount", "-cfl", mount.path], check=False, timeout=30)
