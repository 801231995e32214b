"""The kernel side of a mount, and the only user of pyfuse3. Internal."""

# The tap works only if it is loaded before pyfuse3, whichever module is imported first.
import smbfuse.fuse.tap  # noqa: F401
