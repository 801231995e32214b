"""Mounts SMB shares and 9P file servers. The commands are the interface; all here is internal."""
