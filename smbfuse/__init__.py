"""Mounts SMB shares and 9P file servers through FUSE.

The commands `smbfuse` and `9pmount` are the interface, and everything in this package is internal.
Each mount is served by one daemon, in which a single trio thread handles all requests. A request
travels one way:

    kernel -> fuse -> vfs -> backends -> smb (or the separate package ninep) -> socket

- fuse/ receives the kernel's requests and replies to them.
- vfs/ is the file system: inodes, caches, open files, locks and prefetching. It knows no protocol,
  and talks to a server through the interface in vfs/backend.py.
- backends/ implements that interface for each protocol, recovers from lost connections, and holds
  the journal of `writeback`.
- smb/ is the SMB client library, and discovery/ finds servers and resolves their names.
- cli/ parses the command line, and puts the layers together.

Only notifications, such as a lease break or a reconnect, travel the other way. Start with
vfs/backend.py, or with docs/architecture.md.
"""
