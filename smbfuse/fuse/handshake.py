"""Answers FUSE_INIT, the kernel's first request, which fixes the features of the connection.

pyfuse3 offers no way to ask for some features that we need, such as having locks sent to the
daemon. So we write the reply ourselves, through the tap. libfuse then processes the same request,
because it must initialise itself, but the kernel ignores its reply, which comes second.

libfuse therefore never learns which flags we chose, and no flag here may change the layout of a
message that libfuse parses.
"""

import mmap
import struct

from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap

INIT = 26

# fuse_init_in: major, minor, max_readahead, flags, flags2.
_REQUEST = struct.Struct("=IIIII")
# fuse_init_out: major, minor, max_readahead, flags, max_background, congestion_threshold,
# max_write, time_gran, max_pages, map_alignment, flags2.
_REPLY = struct.Struct("=IIIIHHIIHHI28x")
_VERSION = 7, 31
_MAX_WRITE = 1 << 20
# The kernel holds back read-ahead and release requests once this many are outstanding. The limit is
# high so that the requests of one stuck file do not hold up those of other files.
_MAX_BACKGROUND = 1024

_ASYNC_READ = 1 << 0
_POSIX_LOCKS = 1 << 1
_ATOMIC_O_TRUNC = 1 << 3
_BIG_WRITES = 1 << 5
_FLOCK_LOCKS = 1 << 10
_AUTO_INVAL_DATA = 1 << 12
_DO_READDIRPLUS = 1 << 13
_PARALLEL_DIROPS = 1 << 18
_MAX_PAGES = 1 << 22
# This flag saves the kernel a getxattr before each write. In return we must clear the set-id bits
# of a file that is written, which operations.py and the server do.
_HANDLE_KILLPRIV_V2 = 1 << 28
_INIT_EXT = 1 << 30
_DIRECT_IO_ALLOW_MMAP = 1 << 36

_WANTED = (
    _ASYNC_READ | _ATOMIC_O_TRUNC | _BIG_WRITES | _AUTO_INVAL_DATA | _DO_READDIRPLUS
    | _PARALLEL_DIROPS | _MAX_PAGES | _HANDLE_KILLPRIV_V2 | _INIT_EXT | _DIRECT_IO_ALLOW_MMAP
)  # fmt: skip


def answer_init(tap: Tap, request: Request, locks: bool) -> bool:
    """Reply to FUSE_INIT. With `locks`, ask the kernel to send us fcntl and flock locks.

    Returns whether the kernel allows shared mappings of files that bypass the page cache, as it
    does from Linux 6.6 on.
    """
    _, _, read_ahead, offered, more = request.arguments(_REQUEST)
    if offered & _INIT_EXT:
        offered |= more << 32
    flags = offered & (_WANTED | (_POSIX_LOCKS | _FLOCK_LOCKS if locks else 0))
    reply = _REPLY.pack(
        *_VERSION, read_ahead, flags & 0xFFFFFFFF, _MAX_BACKGROUND, _MAX_BACKGROUND * 3 // 4,
        _MAX_WRITE, 1, _MAX_WRITE // mmap.PAGESIZE, 0, flags >> 32,
    )  # fmt: skip
    tap.reply(request.unique, reply)
    return bool(flags & _DIRECT_IO_ALLOW_MMAP)
