"""Mounts that one check has to itself, since it harms their daemon."""

import contextlib
import subprocess

from tests.support.mounts import is_mounted
from tests.support.tripwire import Tripwire


@contextlib.contextmanager
def spare_mount(site, *options, **keywords):
    """A tripwire and a mount behind it. The daemon may be dead or stuck by the end."""
    with Tripwire(site) as wire, site.new_mount(*options, relay=wire, **keywords) as mount:
        try:
            yield wire, mount
        finally:
            # Forcing fails every request, which frees whoever hangs in one.
            if is_mounted(mount.path):
                subprocess.run(["umount", "-cfl", mount.path], check=False, timeout=30)
