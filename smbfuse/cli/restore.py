"""Copies a file or a tree out of a snapshot, for `smbfuse versions --restore`.

Every name is made exclusively, so nothing is overwritten. A copy gets its version's ACL before any
data, and a file that could not be completed is removed again.
"""

import base64
import contextlib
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

    def restore(self, inside: str, target: str, present: str) -> None:
        """`present` is the path that the file has, or had, in the mount."""
        # An exit by a signal has to remove a partial file too.
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda number, _: sys.exit(128 + number))
        try:
            is_beside = os.path.dirname(target) == os.path.dirname(present)
            if is_beside:
                self._remake_folder(os.path.dirname(inside), os.path.dirname(target))
            os.makedirs(os.path.dirname(target), exist_ok=True)
            # The file may have been made private since the snapshot.
            own = _acl_of(present) if is_beside else None
            chosen = {"acl": own} if own and not own.is_only_inherited else {}
            self._copy(inside, target, chosen | {"is_elsewhere": not is_beside})
        except OSError as error:
            raise CommandError(
                f"cannot write {error.filename or target}: {error.strerror}"
            ) from None
        if self._failures:
            raise CommandError(f"{target} lacks {self._failures} entries that could not be read")

    def _read(self, inside: str, offset: int = 0) -> Message:
        try:
            found = control.request(
                self._mounted, "read_version", folder=self._folder, snapshot=self._snapshot,
                inside=inside, offset=offset,
            )  # fmt: skip
        except CommandError as error:
            raise CommandError(f"cannot read the earlier {inside or 'folder'}: {error}") from None
        with contextlib.suppress(KeyError, ProtocolError):
            found["acl"] = security.parse_descriptor(memoryview(base64.b64decode(found.pop("acl"))))
        return found

    def _remake_folder(self, inside: str, target: str) -> None:
        """Make a deleted folder again, with the ACL that it had."""
        if inside and not os.path.isdir(target):
            self._remake_folder(os.path.dirname(inside), os.path.dirname(target))
            _make_folder(target, self._read(inside))

    def _copy(self, inside: str, target: str, overrides: Message | None = None) -> None:
        found = self._read(inside) | (overrides or {})
        if found["type"] == "symlink":
            os.symlink(found["target"], target)
        elif found["type"] == "file":
            self._copy_file(inside, target, found)
        elif found["type"] == "folder":
            _make_folder(target, found)
            for name in found["entries"]:
                try:
                    self._copy(os.path.join(inside, name), os.path.join(target, name))
                except CommandError as error:
                    complain(_PROGRAM, error)
                    self._failures += 1
            _set_mtime(target, found)
        else:
            complain(_PROGRAM, f"note: {inside} is a special file, and is left out")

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


def _make_folder(folder: str, found: Message) -> None:
    os.mkdir(folder, stat.S_IMODE(found["mode"]) & 0o777 | 0o700)
    _give_acl(folder, found)
    # Samba 4.17 reads a deleted folder's old files only once the folder is there again.
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with contextlib.suppress(OSError):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _set_mtime(target: str, found: Message) -> None:
    with contextlib.suppress(OSError):
        os.utime(target, ns=(found["mtime"], found["mtime"]))


def _acl_of(path: str) -> security.Descriptor | None:
    try:
        return security.parse_descriptor(memoryview(os.getxattr(path, _ACL)))
    except (OSError, ProtocolError):
        return None


def _give_acl(target: str, found: Message) -> None:
    """Keep a private file private, by its mode in a place that has no Windows ACLs."""
    old: security.Descriptor | None = found.get("acl")
    if old is None or (old.is_only_inherited and not found.get("is_elsewhere")):
        return
    try:
        if (now := _acl_of(target)) is not None:
            if security.needs_acl_of(now, old):
                os.setxattr(target, _ACL, security.with_dacl_of(old))
        elif not old.admits_everyone:
            os.chmod(target, os.stat(target).st_mode & 0o700)
    except OSError:
        complain(_PROGRAM, f"warning: {target} has its folder's permissions, and not the version's")
