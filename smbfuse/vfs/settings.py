"""The mount options that the file system acts on."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class VfsSettings:
    # The owner and group to show where the server names none, or always if forced.
    uid: int
    gid: int
    force_uid: bool = False
    force_gid: bool = False
    # The permissions to show where the server stores none.
    file_mode: int = 0o755
    dir_mode: int = 0o755
    # Seconds for which a file's attributes are cached, and a folder's attributes and names. The
    # option `actimeo` sets both.
    file_timeout: float = 1.0
    dir_timeout: float = 1.0
    # Seconds for which a leased file stays open on the server after its last close.
    close_timeout: float = 1.0
    # "strict" keeps a file's pages across opens only under a lease, "loose" keeps them while the
    # attributes are unchanged, and "none" caches no data.
    cache: Literal["strict", "loose", "none"] = "strict"
    prefetch: Literal["auto", "on", "off"] = "auto"
    normalize: Literal["preserve", "nfc", "nfd", "none"] = "preserve"
    ignore_case: bool = False
    # Show the server's file ids as inode numbers.
    server_inodes: bool = True
    # Do not send locks to the server.
    local_locks: bool = False
    xattrs: bool = True
    may_delete: bool = True
    # This is shown as st_blksize. Programs size their buffers by it, and each of their calls costs
    # a FUSE request.
    block_size: int = 1 << 20
    # The option `sync`: a write returns only when the server has it.
    write_through: bool = False
    read_only: bool = False
    # Ask for each file's link count where listings lack it.
    link_counts: bool = False
    # Each folder has the unlisted entry `SNAPSHOT_FOLDER`.
    snapdir: bool = False
    # Seconds between the listings of a folder that inotify watches, or None for no polling.
    notify: float | None = None
