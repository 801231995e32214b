"""One adapter per protocol, each implementing `smbfuse.vfs.backend`. Internal."""
