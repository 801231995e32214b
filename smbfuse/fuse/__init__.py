"""The kernel side of a mount, and the only user of pyfuse3. Internal."""
