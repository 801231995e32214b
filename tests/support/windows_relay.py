"""The relay of windows.py, in a process of its own. Run it with Samba's port and its folder.

What Windows may do at any time, it does every time or at fixed counts, so that a run can be
repeated. A connection that signs or encrypts passes through unchanged.
"""

import os
import re
import struct
import sys
import threading
import time
from types import SimpleNamespace

from smbfuse.smb import create, fscc, fsctl
from smbfuse.smb.header import CHAINED, FLAG_SIGNED, Command, SmbRequest, from_wire
from smbfuse.smb.status import Status
from tests.backends.smb.meddler import Cut, Meddler, Refuser, edited, parts

_MAY_BE_LARGE = {
    Command.READ, Command.WRITE, Command.IOCTL, Command.QUERY_DIRECTORY, Command.CHANGE_NOTIFY,
    Command.QUERY_INFO, Command.SET_INFO,
}  # fmt: skip
_MAY_WAIT = {Command.READ, Command.WRITE, Command.FLUSH, Command.IOCTL}
_SETS_THAT_MAY_WAIT = {fscc.RENAME, fscc.DISPOSITION, fscc.END_OF_FILE}
_WORK_WHEN_EXPIRED = {
    Command.SESSION_SETUP, Command.LOGOFF, Command.CLOSE, Command.LOCK, Command.ECHO,
    Command.CANCEL,
}  # fmt: skip
_FOR_NOW = {
    Command.CREATE: Status.SERVER_UNAVAILABLE,
    **dict.fromkeys((Command.READ, Command.WRITE, Command.SET_INFO), Status.FILE_NOT_AVAILABLE),
}
_UNAVAILABLE_EVERY, _EXPIRY_EVERY = 211, 1499
_DEVICE = re.compile(r"CON|PRN|AUX|NUL|CLOCK\$|(COM|LPT)[1-9]", re.IGNORECASE)
_TUNNEL_SECONDS = 15
_LEAST_DEDUPLICATED, _TAG_DEDUP = 32 << 10, 0x80000013
_FILE_CREATED = 2
# Where a request has its FileId.
_HANDLE_AT = {Command.CLOSE: 8, Command.IOCTL: 8, Command.QUERY_INFO: 24, Command.SET_INFO: 16}
# For each way of describing a file: the offsets of its creation time, which the other three times
# follow, and of its allocation, its size and its attributes.
_OPEN_OR_CLOSE, _ENTRY = (8, 40, 48, 56), (8, 48, 40, 56)
_QUERIES = {fscc.BASIC: (8, None, None, 40), fscc.STANDARD: (None, 8, 16, None)}


def _number(data, at, size=8):
    return int.from_bytes(data[at : at + size], "little")


class Volume:
    """What NTFS would know of the files, by inode number."""

    def __init__(self, root):
        self.root, self.lock = root, threading.Lock()
        self.connections = []
        self.made_here = set()
        # For a path: the creation time last shown there, and when its file left the name.
        self.births, self.vacated = {}, {}
        # For an inode and Samba's creation time: the one that NTFS would have given it.
        self.tunnelled = {}

    def stat(self, path):
        try:
            return os.lstat(os.path.join(self.root, path))
        except (OSError, ValueError):
            return None

    def is_deduplicated(self, inode, size, allocated):
        return allocated >= size >= _LEAST_DEDUPLICATED and inode not in self.made_here

    def writers(self):
        """For each file that is open for writing, the open that came first."""
        self.connections = [each for each in self.connections if each.is_alive]
        files = [file for each in self.connections for file in each.files.values()]
        return {file.inode: file for file in reversed(files) if file.writes}

    def take_name(self, file, path):
        """A name that is made again within 15 s keeps its creation time (MS-FSA 2.1.1.2)."""
        born, at = self.vacated.pop(path, (0, 0))
        if time.monotonic() < at + _TUNNEL_SECONDS:
            self.tunnelled[file.inode, file.born] = born

    def vacate(self, path):
        if path in self.births:
            self.vacated[path] = self.births.pop(path), time.monotonic()

    def restate(self, data, layout, inode, is_deduplicated):
        """Change a description in place."""
        born, allocated, _, attributes = layout
        if born and (shown := self.tunnelled.get((inode, _number(data, born)))):
            struct.pack_into("<Q", data, born, shown)
        if is_deduplicated and allocated:
            struct.pack_into("<Q", data, allocated, 0)
        if is_deduplicated and attributes:
            sparse = fscc.SPARSE | fscc.REPARSE_POINT | fscc.ARCHIVE
            struct.pack_into("<I", data, attributes, _number(data, attributes, 1) & 7 | sparse)


class Connection:
    def __init__(self, volume):
        self._volume, self._is_protected = volume, False
        self._max_transact, self._count, self._login = 64 << 10, 0, None
        self._asked, self._left, self._reader = {}, 0, None
        self.files = {}
        self._refusals = SimpleNamespace()
        Refuser(self._refusals, self._judge)
        volume.connections.append(self)

    @property
    def is_alive(self):
        return self._reader is None or self._reader.is_alive()

    def on_request(self, frame):
        self._reader = threading.current_thread()
        self._is_protected |= frame[:4] != b"\xfeSMB" or bool(frame[16] & FLAG_SIGNED)
        if self._is_protected:
            return frame
        commands = [command for _, command in parts(frame)]
        # MS-SMB2 3.3.5.2.
        most = self._max_transact + 256
        if len(frame) > (most if set(commands) <= _MAY_BE_LARGE else min(most, 68 << 10)):
            print(f"a message of {len(frame)} bytes: {commands}", file=sys.stderr, flush=True)
            raise Cut
        with self._volume.lock:
            self._left, self._chained = len(commands), None
            edited(frame, self._note)
            return self._refusals.on_request(frame)

    def _note(self, fields, body):
        command, file = fields[4], None
        if command == Command.CREATE:
            request = SmbRequest(command, body)
            path = from_wire(create.requested_name(request)).replace("\\", "/")
            file = self._chained = SimpleNamespace(
                path=path, found=self._volume.stat(path), inode=None, is_deduplicated=False,
                writes=bool(create.requested_access(request) & create.WRITE_DATA),
                is_raw=bool(_number(body, 40, 4) & create.OPEN_REPARSE_POINT),
            )  # fmt: skip
        elif at := _HANDLE_AT.get(command):
            handle = body[at : at + 16]
            file = self._chained if handle == CHAINED else self.files.get(handle)
        if command in (Command.CREATE, Command.QUERY_DIRECTORY, *_HANDLE_AT):
            self._asked[fields[8]] = body, file
        return body

    def _judge(self, command, body):
        self._left -= 1
        self._count += 1
        if command == Command.SESSION_SETUP and self._login:
            # MS-SMB2 3.3.5.2.9.
            self._login = Status.LOGIN_IN_PROGRESS
        elif not self._count % _EXPIRY_EVERY:
            self._login = Status.NETWORK_SESSION_EXPIRED
        if self._login and command not in _WORK_WHEN_EXPIRED:
            return self._login
        if not self._count % _UNAVAILABLE_EVERY and command in _FOR_NOW:
            return _FOR_NOW[command]
        is_set = command == Command.SET_INFO and body[2] == 1
        if self._left and (command in _MAY_WAIT or (is_set and body[3] in _SETS_THAT_MAY_WAIT)):
            # Only the last part of a compound may wait (MS-SMB2 3.3.5.2.7).
            return Status.INTERNAL_ERROR
        if command == Command.CREATE:
            name = from_wire(create.requested_name(SmbRequest(command, body))).rpartition("\\")[2]
            return _DEVICE.fullmatch(name) and Status.ACCESS_DENIED
        if command == Command.QUERY_INFO and tuple(body[2:4]) == (1, fscc.ALL):
            return Status.NOT_SUPPORTED
        at = {Command.QUERY_INFO: 4, Command.QUERY_DIRECTORY: 28}.get(command)
        return at and _number(body, at, 4) > 64 << 10 and Status.INVALID_PARAMETER

    def on_reply(self, frame):
        if self._is_protected or frame[16] & FLAG_SIGNED:
            return frame
        with self._volume.lock:
            return edited(self._refusals.on_reply(frame), self._answer)

    def _answer(self, fields, body):
        status, command = fields[3:5]
        if command == Command.NEGOTIATE:
            self._max_transact = _number(body, 28, 4)
        elif command == Command.SESSION_SETUP and not status:
            self._login = None
        if status == Status.PENDING or fields[8] not in self._asked:
            return body
        (request, file), body = self._asked.pop(fields[8]), bytearray(body)
        if command == Command.IOCTL and file and file.is_deduplicated:
            return self._control(fields, request, file, body)
        if status:
            return body
        if command == Command.QUERY_DIRECTORY and request[2] == fscc.ID_FULL_DIRECTORY:
            self._list(memoryview(body)[8 : 8 + _number(body, 4, 4)])
        elif command == Command.CREATE:
            self._opened(file, body)
        elif file is None:
            pass
        elif command == Command.CLOSE:
            self.files.pop(file.handle, None)
            if body[2] & 1:
                self._volume.restate(body, _OPEN_OR_CLOSE, file.inode, file.is_deduplicated)
        elif command == Command.QUERY_INFO and request[2] == 1 and request[3] in _QUERIES:
            self._volume.restate(body, _QUERIES[request[3]], file.inode, file.is_deduplicated)
        elif command == Command.SET_INFO and request[2] == 1:
            self._changed(file, request[3], request[32:])
        return body

    def _opened(self, file, body):
        volume, is_new = self._volume, _number(body, 4, 4) == _FILE_CREATED
        found = volume.stat(file.path) if is_new or not file.found else file.found
        file.inode, file.born, file.handle = (
            found and found.st_ino,
            _number(body, 8),
            bytes(body[64:80]),
        )
        # The times and the size that the folder's entry has from now on.
        file.listed = bytes(body[16:40] + body[48:56] + body[40:48])
        self.files[file.handle] = file
        if is_new:
            volume.made_here.add(file.inode)
            volume.take_name(file, file.path)
        is_file = not _number(body, 56, 4) & fscc.DIRECTORY
        sizes = _number(body, 48), _number(body, 40)
        file.is_deduplicated = is_file and volume.is_deduplicated(file.inode, *sizes)
        volume.restate(body, _OPEN_OR_CLOSE, file.inode, file.is_deduplicated)
        volume.births[file.path] = _number(body, 8)

    def _changed(self, file, info_class, content):
        volume = self._volume
        if info_class == fscc.BASIC and (born := _number(content, 0)):
            volume.tunnelled.pop((file.inode, file.born), None)
            file.born = volume.births[file.path] = born
        elif info_class == fscc.DISPOSITION:
            volume.vacate(file.path)
        elif info_class == fscc.RENAME:
            path = from_wire(content[20 : 20 + _number(content, 16, 4)]).replace("\\", "/")
            volume.vacate(file.path)
            if content[0]:
                volume.vacate(path)
            volume.take_name(file, path)
            file.path = path

    def _list(self, page):
        volume = self._volume
        writers = volume.writers()
        while page:
            inode, sizes = _number(page, 72), (_number(page, 40), _number(page, 48))
            is_file = not _number(page, 56, 4) & fscc.DIRECTORY
            is_deduplicated = is_file and volume.is_deduplicated(inode, *sizes)
            if inode in writers:
                # An entry lags behind a file that is open for writing (MS-FSA 2.1.5.6.3).
                page[16:56] = writers[inode].listed
            volume.restate(page, _ENTRY, inode, is_deduplicated)
            if is_deduplicated:
                struct.pack_into("<I", page, 64, _TAG_DEDUP)
            page = page[step:] if (step := _number(page, 0, 4)) else None

    @staticmethod
    def _control(fields, request, file, body):
        """A deduplicated file is a reparse point, whose own stream holds no data."""
        code = _number(request, 4, 4)
        if code == fsctl.GET_REPARSE_POINT and fields[3] == Status.NOT_A_REPARSE_POINT:
            output = struct.pack("<IH2x", _TAG_DEDUP, 0)
        elif code == fsctl.QUERY_ALLOCATED_RANGES and file.is_raw and not fields[3]:
            output = b""
        else:
            return body
        fields[3] = 0
        return struct.pack("<H2xI16s8xII8x", 49, code, file.handle, 112, len(output)) + output


class WindowsRelay(Meddler):
    def __init__(self, port, root):
        samba = SimpleNamespace(host="127.0.0.1", port=port, user="", password="", credentials="")
        super().__init__(samba)
        self._volume = Volume(root)

    def hooks_for_a_connection(self):
        with self._volume.lock:
            return Connection(self._volume)


if __name__ == "__main__":
    with WindowsRelay(int(sys.argv[1]), sys.argv[2]) as relay:
        print(relay.port, flush=True)
        threading.Event().wait()
