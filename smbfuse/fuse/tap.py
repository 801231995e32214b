"""Raw access to the kernel's requests, through tap.c. Import this before pyfuse3."""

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

_REPLY_HEADER = struct.Struct("=IiQ")

_Callback = ctypes.CFUNCTYPE(ctypes.c_int)


class Tap:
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
        """Whether pyfuse3 reads through us, as it does not if it has a libfuse of its own.
        Known from the first request on."""
        return self._device.value >= 0

    def take(self) -> Request:
        """The request that has just been read, which the next will overwrite."""
        return Request(self._buffer.raw)

    @property
    def device(self) -> int:
        return self._device.value

    def intercept(self, handlers: Mapping[int, Callable[[Request], bool]]) -> None:
        """By opcode. A handler returns whether libfuse should never see the request."""
        self._handlers = handlers
        address = ctypes.cast(self._callback, ctypes.c_void_p).value
        ctypes.c_void_p.in_dll(self._library, "tap_callback").value = address
        opcodes = sum(1 << opcode for opcode in handlers)
        ctypes.c_uint64.in_dll(self._library, "tap_opcodes").value = opcodes

    def divert(self, pid: int, handler: Callable[[Request], None]) -> None:
        """`handler` gets all the requests of one process, whole. 0 ends that."""
        ctypes.c_uint32.in_dll(self._library, "tap_diverted").value = pid
        self._diverted = (pid, handler) if pid else None

    def _dispatch(self) -> bool:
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
        header = _REPLY_HEADER.pack(_REPLY_HEADER.size + len(body), -error, unique)
        # It fails only if the mount, and with it the request, is gone.
        with contextlib.suppress(OSError):
            os.write(self.device, header + body)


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
