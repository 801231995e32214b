"""Converts the file system's attributes into replies for the kernel.

A server can send any number as a size, an owner or a time. A value that does not fit its field
would fail the whole reply, and so one odd file could spoil the listing of its folder. Each value is
therefore clamped, or replaced by a harmless one.

The `raw_` functions give the same replies as bytes, for requests that are answered without pyfuse3.
Their layouts are those of <linux/fuse.h>.
"""

import os
import stat
import struct

import pyfuse3
import trio

from smbfuse.vfs.backend import Space
from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.inode import Inode

_FOLDER_BLOCK = 32 << 10
_MAX_SIZE = 2**63 - 1
_MAX_32 = 2**32 - 1
_NOBODY = 65534
_MAX_TIME = 2**40 * 10**9
# fuse_attr, and then the fields that precede it in fuse_attr_out and in fuse_entry_out.
_ATTR = struct.Struct("=QQQqqqIIIIIIIII4x")
_ATTR_OUT = struct.Struct("=QI4x")
_ENTRY_OUT = struct.Struct("=Q16xQ4xI")
# fuse_statx_out.
_STATX_OUT = struct.Struct("=QI20xII8xIIIH2xQQQ8x" + "qI4x" * 4 + "II120x")
_STATX_BASIC, _STATX_BTIME = 0x7FF, 0x800


def entry(
    attributes: Attributes, node: Inode, now: float, lifetime: float = 0.0
) -> pyfuse3.EntryAttributes:
    """Describe `node`. The kernel may cache the name that led to it for `lifetime` seconds.

    This also records what the kernel has been told about the inode.
    """
    attr = node.attr
    mode, links, uid, gid = attributes.shown(node)
    reply = pyfuse3.EntryAttributes()
    reply.st_ino = node.number
    reply.entry_timeout = lifetime
    reply.attr_timeout = attributes.tell_kernel(node, now)
    reply.st_mode = mode & 0xFFFF if stat.S_IFMT(mode & 0xFFFF) in _KINDS else _as_file(mode)
    reply.st_nlink = links if links < _MAX_32 else 1
    reply.st_uid = uid if 0 <= uid < _MAX_32 else _NOBODY
    reply.st_gid = gid if 0 <= gid < _MAX_32 else _NOBODY
    if attr.rdev:
        reply.st_rdev = attr.rdev & _MAX_32
    size = attr.size if 0 <= attr.size <= _MAX_SIZE else _MAX_SIZE
    reply.st_size = size
    reply.st_blksize = _FOLDER_BLOCK if node.folder else attributes.block_size
    allocated = attr.allocated
    # Report at least one block for a file that is not empty. `tar -S` takes a file without blocks
    # for one big hole, and does not read it, but servers also report 0 blocks for data that is
    # stored inline or is not yet on their disk.
    reply.st_blocks = (
        (size if allocated is None else allocated & _MAX_SIZE) + 511
    ) >> 9 or size > 0
    reply.st_atime_ns = attr.atime if abs(attr.atime) < _MAX_TIME else 0
    reply.st_mtime_ns = attr.mtime if abs(attr.mtime) < _MAX_TIME else 0
    reply.st_ctime_ns = attr.ctime if abs(attr.ctime) < _MAX_TIME else 0
    return reply


_KINDS = frozenset(
    (
        stat.S_IFREG,
        stat.S_IFDIR,
        stat.S_IFLNK,
        stat.S_IFIFO,
        stat.S_IFSOCK,
        stat.S_IFCHR,
        stat.S_IFBLK,
    )
)


def _as_file(mode: int) -> int:
    return stat.S_IFREG | mode & 0o777


def _lifetime(shown: pyfuse3.EntryAttributes) -> tuple[int, int]:
    return divmod(int(shown.attr_timeout * 10**9), 10**9)


def _raw(shown: pyfuse3.EntryAttributes) -> bytes:
    times = [divmod(t, 10**9) for t in (shown.st_atime_ns, shown.st_mtime_ns, shown.st_ctime_ns)]
    return _ATTR.pack(
        shown.st_ino, shown.st_size, shown.st_blocks, *(t[0] for t in times),
        *(t[1] for t in times), shown.st_mode, shown.st_nlink, shown.st_uid, shown.st_gid,
        shown.st_rdev, shown.st_blksize,
    )  # fmt: skip


def raw_attributes(attributes: Attributes, node: Inode) -> bytes:
    shown = entry(attributes, node, trio.current_time())
    return _ATTR_OUT.pack(*_lifetime(shown)) + _raw(shown)


def raw_entry(attributes: Attributes, node: Inode) -> bytes:
    """Pack a fuse_entry_out whose name expires at once, so that the kernel does not reuse it."""
    shown = entry(attributes, node, trio.current_time())
    return _ENTRY_OUT.pack(node.number, *_lifetime(shown)) + _raw(shown)


def raw_statx(attributes: Attributes, node: Inode, born: int | None) -> bytes:
    """Pack a fuse_statx_out. `born` is the creation time in nanoseconds, if it is known."""
    shown = entry(attributes, node, trio.current_time())
    is_known = born is not None and abs(born) < _MAX_TIME
    times = shown.st_atime_ns, (born or 0) * is_known, shown.st_ctime_ns, shown.st_mtime_ns
    return _STATX_OUT.pack(
        *_lifetime(shown), _STATX_BASIC | _STATX_BTIME * is_known, shown.st_blksize,
        shown.st_nlink, shown.st_uid, shown.st_gid, shown.st_mode, shown.st_ino, shown.st_size,
        shown.st_blocks, *(part for each in times for part in divmod(each, 10**9)),
        os.major(shown.st_rdev), os.minor(shown.st_rdev),
    )  # fmt: skip


def missing(lifetime: float) -> pyfuse3.EntryAttributes:
    """Build a negative entry: inode 0 lets the kernel cache that a name does not exist."""
    reply = pyfuse3.EntryAttributes()
    reply.st_ino = 0
    reply.entry_timeout = lifetime
    return reply


def statistics(space: Space) -> pyfuse3.StatvfsData:
    reply = pyfuse3.StatvfsData()
    reply.f_bsize = reply.f_frsize = space.block_size if 0 < space.block_size < _MAX_32 else 4096
    reply.f_blocks = min(space.blocks, _MAX_SIZE)
    reply.f_bfree = min(space.free_blocks, _MAX_SIZE)
    reply.f_bavail = min(space.available_blocks, _MAX_SIZE)
    reply.f_files = min(space.files, _MAX_SIZE)
    reply.f_ffree = reply.f_favail = min(space.free_files, _MAX_SIZE)
    reply.f_namemax = min(space.name_max, 1024)
    return reply
