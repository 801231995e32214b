"""Raw access to the kernel's requests, through tap.c. Import this before pyfuse3.

The layouts are those of <linux/fuse.h>.
"""

import contextlib
import ctypes
import importlib.util
import logging
import os
import struct
import sys
from collections.abc import Callable, Mapping

log = logging.getLogger(__name__)

# fuse_in_header: len, opcode, unique, nodeid, uid, gid, pid.
HEADER = struct.Struct("=IIQQIII4x")
_REPLY_HEADER = struct.Struct("=IiQ")
# fuse_write_in: write_flags, then the open flags. fuse_flush_in: lock_owner.
_WRITE = struct.Struct("=20xI8xI")
_FLUSH = struct.Struct("=16xQ")
_SETATTR = struct.Struct("=I")
_WRITE_FROM_CACHE = 1
_ATIME, _MTIME, _ATIME_NOW, _MTIME_NOW = 1 << 4, 1 << 5, 1 << 7, 1 << 8
_VISIBLE_BYTES = 256

_Callback = ctypes.CFUNCTYPE(ctypes.c_int)


class Tap:
    """`request` holds a request until the next is read, so until a handler's first await."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        self._device = ctypes.c_int.in_dll(library, "tap_device")
        self._callback = _Callback(self._dispatch)
        self._handlers: Mapping[int, Callable[[], bool]] = {}
        start = (ctypes.c_ubyte * _VISIBLE_BYTES).in_dll(library, "tap_request")
        self.request = memoryview(start).cast("B")

    @property
    def device(self) -> int:
        return self._device.value

    def intercept(self, handlers: Mapping[int, Callable[[], bool]]) -> None:
        """By opcode. A handler returns whether libfuse should never see the request."""
        self._handlers = handlers
        address = ctypes.cast(self._callback, ctypes.c_void_p).value
        ctypes.c_void_p.in_dll(self._library, "tap_callback").value = address
        opcodes = sum(1 << opcode for opcode in handlers)
        ctypes.c_uint64.in_dll(self._library, "tap_opcodes").value = opcodes

    def _dispatch(self) -> bool:
        try:
            return self._handlers[HEADER.unpack_from(self.request)[1]]()
        except Exception:
            log.exception("internal error in a request")
            return False

    def reply(self, unique: int, body: bytes = b"", error: int = 0) -> None:
        header = _REPLY_HEADER.pack(_REPLY_HEADER.size + len(body), -error, unique)
        # It fails only if the mount, and with it the request, is gone.
        with contextlib.suppress(OSError):
            os.write(self.device, header + body)

    def node_number(self) -> int:
        number: int = HEADER.unpack_from(self.request)[3]
        return number

    def write_appends(self) -> bool:
        write_flags, open_flags = _WRITE.unpack_from(self.request, HEADER.size)
        return bool(open_flags & os.O_APPEND) and not write_flags & _WRITE_FROM_CACHE

    def flush_owner(self) -> int:
        owner: int = _FLUSH.unpack_from(self.request, HEADER.size)[0]
        return owner

    def times_are_now(self) -> bool:
        (valid,) = _SETATTR.unpack_from(self.request, HEADER.size)
        return bool(valid & (_ATIME_NOW | _MTIME_NOW)) and (
            bool(valid & _ATIME) <= bool(valid & _ATIME_NOW)
            and bool(valid & _MTIME) <= bool(valid & _MTIME_NOW)
        )


def _load() -> Tap | str:
    """The tap, or why there is none."""
    if "pyfuse3" in sys.modules:
        return "pyfuse3 was imported first"
    spec = importlib.util.find_spec("smbfuse.fuse._tap")
    if spec is None or spec.origin is None:
        return "it was not built"
    try:
        return Tap(ctypes.CDLL(spec.origin, mode=ctypes.RTLD_GLOBAL))
    except (OSError, ValueError) as error:
        return str(error)


LOADED = _load()
