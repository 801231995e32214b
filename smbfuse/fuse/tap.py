"""The Python side of tap.c, which gives us the kernel's raw FUSE requests.

pyfuse3 drops some kinds of request, and hides some fields of the others. tap.c replaces the two
libfuse functions with which pyfuse3 reads and dispatches a request. That lets us copy any request,
answer chosen opcodes ourselves, and take over all requests of one process.

The replacement works through the dynamic linker, which binds pyfuse3 to the first definition that
it finds. So this module must be imported before pyfuse3.
"""

import contextlib
import ctypes
import errno
import importlib.util
import logging
import os
import struct
import sys
from collections.abc import Callable, Mapping

from smbfuse.fuse.request import HEADER, KEPT_BYTES, Request

log = logging.getLogger(__name__)

# fuse_out_header: len, error, unique.
_REPLY_HEADER = struct.Struct("=IiQ")

_Callback = ctypes.CFUNCTYPE(ctypes.c_int)


class Tap:
    """The loaded tap.c. We talk to it through its global variables and one callback."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        self._device = ctypes.c_int.in_dll(library, "tap_device")
        self._callback = _Callback(self._dispatch)
        self._handlers: Mapping[int, Callable[[Request], bool]] = {}
        start = (ctypes.c_char * KEPT_BYTES).in_dll(library, "tap_request")
        self._buffer = start
        self._diverted: tuple[int, Callable[[Request], None]] | None = None

    @property
    def is_active(self) -> bool:
        """Whether pyfuse3 really reads through the tap. This is false until the first request.

        It stays false with a build of pyfuse3 that is bound to its own copy of libfuse.
        """
        return self._device.value >= 0

    def take(self) -> Request:
        """Copy the request that has just been read, before the next one overwrites it."""
        return Request(self._buffer.raw)

    @property
    def device(self) -> int:
        return self._device.value

    def intercept(self, handlers: Mapping[int, Callable[[Request], bool]]) -> None:
        """Send the requests with these opcodes to their handlers, ahead of libfuse.

        A handler must not block. It returns True if it takes care of the reply, and False if
        libfuse should process the request as usual.
        """
        self._handlers = handlers
        address = ctypes.cast(self._callback, ctypes.c_void_p).value
        ctypes.c_void_p.in_dll(self._library, "tap_callback").value = address
        opcodes = sum(1 << opcode for opcode in handlers)
        ctypes.c_uint64.in_dll(self._library, "tap_opcodes").value = opcodes

    def divert(self, pid: int, handler: Callable[[Request], None]) -> None:
        """Send every request of the process `pid` to `handler`, which must reply to it.

        The handler gets the complete request, with its names. A `pid` of 0 ends the diversion.
        """
        ctypes.c_uint32.in_dll(self._library, "tap_diverted").value = pid
        self._diverted = (pid, handler) if pid else None

    def _dispatch(self) -> bool:
        """tap.c calls this. The result says whether to keep the request from libfuse."""
        request = self.take()
        is_diverted = self._diverted is not None and request.pid == self._diverted[0]
        try:
            if self._diverted is not None and is_diverted:
                size = HEADER.unpack_from(request.raw)[0]
                self._diverted[1](Request(ctypes.string_at(self._buffer, size)))
                return True
            return self._handlers[request.opcode](request)
        except Exception:
            log.exception("internal error in a request")
            if is_diverted:
                self.reply(request.unique, error=errno.EIO)
            return False

    def reply(self, unique: int, body: bytes = b"", error: int = 0) -> None:
        """Answer the request with the id `unique`. `error` is a positive errno, or 0."""
        header = _REPLY_HEADER.pack(_REPLY_HEADER.size + len(body), -error, unique)
        # The write fails if the kernel no longer has the request, as after an unmount.
        with contextlib.suppress(OSError):
            os.write(self.device, header + body)


def _load() -> Tap | str:
    """Return the tap, or the reason why it could not be loaded."""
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
