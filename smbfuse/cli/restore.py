"""Copies a file or a tree out of a snapshot, for `smbfuse versions --restore`.

Every name is made exclusively, so nothing is overwritten. A copy gets its version's ACL before any
data, and a file that could not be completed is removed again.
"""

import base64
import contextlib
import errno
import os
import signal
import stat
import sys

from smbfuse.cli import control
from smbfuse.cli.control import Message
from smbfuse.cli.errors import CommandError, complain
from smbfuse.mountinfo import Mounted
from smbfuse.smb import security
from smbfuse.smb.errors import ProtocolError

_ACL = "system.cifs_acl"
_PROGRAM = "smbfuse versions"


class Restorer:
    def __init__(self, mounted: Mounted, folder: str, snapshot: str) -> None:
        """Paths in the snapshot begin at `folder`, which is given from the top of the mount."""
        self._mounted, self._folder, self._snapshot = mounted, folder, snapshot
        self._failures = 0

    def restore(self, inside: str, target: str) -> None:
        # An exit by a signal has to remove a partial file too.
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda number, _: sys.exit(128 + number))
        try:
            if not os.path.isdir(folder := os.path.dirname(target)):
                os.makedirs(folder)
                _deliver(folder)
            self._copy(inside, target)
        except OSError as error:
            raise CommandError(
                f"cannot write {error.filename or target}: {error.strerror}"
            ) from None
        if self._failures:
            raise CommandError(f"{target} lacks {self._failures} entries that could not be read")

    def _read(self, inside: str, offset: int = 0) -> Message:
        try:
            return control.request(
                self._mounted, "read_version", folder=self._folder, snapshot=self._snapshot,
                inside=inside, offset=offset,
            )  # fmt: skip
        except CommandError as error:
            raise CommandError(f"cannot read the earlier {inside or 'folder'}: {error}") from None

    def _copy(self, inside: str, target: str) -> None:
        found = self._read(inside)
        if found["type"] == "symlink":
            os.symlink(found["target"], target)
        elif found["type"] == "file":
            self._copy_file(inside, target, found)
        elif found["type"] == "folder":
            os.mkdir(target, stat.S_IMODE(found["mode"]) & 0o777 | 0o700)
            _give_acl(target, found)
            _deliver(target)
            for name in found["entries"]:
                try:
                    self._copy(os.path.join(inside, name), os.path.join(target, name))
                except CommandError as error:
                    complain(_PROGRAM, error)
                    self._failures += 1
            _set_mtime(target, found)

    def _copy_file(self, inside: str, target: str, found: Message) -> None:
        # A server without modes shows all permissions, and that must not make the copy executable.
        mode = stat.S_IMODE(found["mode"]) & 0o777
        mode = (0o666 if mode in (0o777, 0o555) else mode) | 0o600
        descriptor = os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with open(descriptor, "wb") as file:
                _give_acl(target, found)
                chunk, offset = found, 0
                while True:
                    offset += file.write(base64.b64decode(chunk["data"]))
                    if chunk["is_last"]:
                        break
                    chunk = self._read(inside, offset)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(target)
            raise
        _set_mtime(target, found)


def _deliver(folder: str) -> None:
    """Samba 4.17 reads a deleted folder's old files only once the folder is there again."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with contextlib.suppress(OSError):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _set_mtime(target: str, found: Message) -> None:
    with contextlib.suppress(OSError):
        os.utime(target, ns=(found["mtime"], found["mtime"]))


def _give_acl(target: str, found: Message) -> None:
    """Keep a private file private. A place without Windows ACLs has its own rules."""
    if "acl" not in found:
        return
    try:
        old = security.parse_descriptor(memoryview(base64.b64decode(found["acl"])))
        if security.needs_acl_of(
            security.parse_descriptor(memoryview(os.getxattr(target, _ACL))), old
        ):
            os.setxattr(target, _ACL, security.with_dacl_of(old))
    except (OSError, ProtocolError) as error:
        if getattr(error, "errno", None) not in (errno.EOPNOTSUPP, errno.ENODATA):
            complain(_PROGRAM, f"warning: {target} has its folder's ACL, and not the version's")
