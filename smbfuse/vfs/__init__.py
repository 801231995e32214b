"""The file system, written once for every protocol. Internal."""
