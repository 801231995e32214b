"""Private mount and network namespaces, so that no mount or packet leaves a test run."""

import ctypes
import os
import pwd
import subprocess

CLONE_NEWNS = 0x00020000
CLONE_NEWNET = 0x40000000


def isolate():
    """Move this process, and all that it starts, into new namespaces. Needs root."""
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.unshare(CLONE_NEWNS | CLONE_NEWNET) != 0:
        reason = os.strerror(ctypes.get_errno())
        raise SystemExit(f"cannot make private namespaces ({reason}); run this as root")
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # `smbfuse status` and `sync` would find this user's journals. They would also find the daemons
    # of other test runs, whose sockets go by device numbers that are used again.
    for folder in (f"{pwd.getpwuid(0).pw_dir}/.local/state/smbfuse", "/run/smbfuse"):
        os.makedirs(folder, 0o700, exist_ok=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=700", "private", folder], check=True)
