"""`smbfuse resolve`: settles a conflict or a refusal that `smbfuse pending` lists.

The daemon says which versions the user was last shown. If a file that would be discarded is no
longer that version, nothing is done. Otherwise we say what goes, and make the change through the
mount, like any other program.
"""

import contextlib
import os
import shutil
import stat
import time
from argparse import Namespace
from typing import Any

from smbfuse.backends.writeback.model.sidecars import LOG_SUFFIXES, SUFFIXES
from smbfuse.cli import control
from smbfuse.cli.errors import OK, CommandError, UsageError, printable
from smbfuse.cli.pending import version_text
from smbfuse.mountinfo import Mounted

Item = dict[str, Any]


def run(arguments: Namespace) -> int:
    mounted, inside = control.locate(arguments.path, follows_link=False)
    items = control.request(mounted, "unsettled", path=inside)["items"]
    if not items:
        raise UsageError(
            f"{arguments.path} has no conflict or refusal; `smbfuse pending` lists them"
        )
    copies = [control.in_mount(mounted, item["copy"]) for item in items if item.get("copy")]
    if arguments.choice == "mine" and len(copies) > 1:
        raise UsageError(f"it has several copies of yours; name one of them: {', '.join(copies)}")
    for item in items:
        try:
            _Settlement(mounted, item).settle(arguments.choice)
        except OSError as error:
            raise CommandError(f"cannot settle {arguments.path}: {error.strerror}") from None
    return OK


def _say(text: str) -> None:
    print(printable(text), flush=True)


def _remove(path: str) -> None:
    """A folder has to be empty, since nobody has listed what is in it."""
    (os.rmdir if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)


def _sidecars(path: str, suffixes: tuple[bytes, ...]) -> list[str]:
    return [each for suffix in suffixes if os.path.isfile(each := path + suffix.decode())]


def _deliver(path: str) -> None:
    """Wait until the server has the changes to the names beside `path`, unless it is away."""
    folder = os.open(os.path.dirname(path), os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _as_listed(path: str, listed: list[int] | None) -> str | None:
    """Describe the file, or return None if there is none. Raise if it is not as it was listed."""
    try:
        found = os.lstat(path)
    except FileNotFoundError:
        return None
    if [found.st_size, found.st_mtime_ns] != listed:
        raise CommandError(
            f"{path} has changed since it was listed, so nothing was done; look at it, run "
            "`smbfuse pending` again, and then decide"
        )
    return version_text(found.st_size, found.st_mtime_ns)


class _Settlement:
    def __init__(self, mounted: Mounted, item: Item) -> None:
        self._mounted, self._item = mounted, item
        self._path = control.in_mount(mounted, item["path"])

    def _request(self, command: str, **arguments: Any) -> None:
        control.request(self._mounted, command, number=self._item["number"], **arguments)

    def settle(self, choice: str) -> None:
        if self._item["state"] == "refused":
            return self._settle_refusal(choice)
        if self._item["kind"] == "copy":
            self._settle_copy(choice)
        elif self._item["kind"] == "removal" and choice == "mine":
            if theirs := _as_listed(self._path, self._item["listed"]["theirs"]):
                _say(f"Discarding their version of {self._path} ({theirs}), by removing it.")
                _remove(self._path)
                _deliver(self._path)
        else:
            _say(f"Nothing is discarded, and {self._path} stays as it is.")
        return self._request("settle")

    def _settle_copy(self, choice: str) -> None:
        path, listed = self._path, self._item["listed"]
        copy = control.in_mount(self._mounted, self._item["copy"])
        if choice == "both":
            return _say(f"Nothing is discarded. Theirs is {path}, and yours is {copy}.")
        logs = [*_sidecars(copy, LOG_SUFFIXES), *_sidecars(path, LOG_SUFFIXES)]
        if choice == "mine" and (log := next(filter(os.path.getsize, logs), None)):
            raise CommandError(
                f"{log} would end up beside the wrong database, so nothing was done; read its "
                "database once with SQLite, close it, and run `smbfuse pending` again"
            )
        if choice == "theirs":
            if ours := _as_listed(copy, listed["ours"]):
                _say(f"Discarding your version, {copy} ({ours}).")
                _remove(copy)
                for sidecar in _sidecars(copy, SUFFIXES):
                    _say(f"Discarding {sidecar}, which belongs to it.")
                    _remove(sidecar)
        elif theirs := _as_listed(path, listed["theirs"]):
            if listed["is_partial"]:
                raise CommandError(f"{copy} is only a part of your version; merge the two by hand")
            _say(f"Discarding their version of {path} ({theirs}).")
            if stat.S_ISDIR(os.lstat(path).st_mode) != stat.S_ISDIR(os.lstat(copy).st_mode):
                _remove(path)
            os.rename(copy, path)
        else:
            _say(f"Nothing is discarded, and your version becomes {path} again.")
            os.rename(copy, path)
        return _deliver(path)

    def _settle_refusal(self, choice: str) -> None:
        path, action = self._path, self._item["action"]
        if choice == "mine":
            _say(f"Nothing is discarded. Trying again to {action} {path}.")
            return self._request("retry")
        if choice == "both" and action == "write":
            _say(f"Nothing is discarded. Yours is {self._copy_beside()}.")
        else:
            what = "what you wrote to" if action == "write" else f"your wish to {action}"
            _say(f"Discarding {what} {path}.")
        return self._request("drop", version=self._item["version"])

    def _copy_beside(self) -> str:
        """Copy our version to a new name on the server, and make sure that it has arrived."""
        from smbfuse.vfs.reserved_names import conflict_name

        folder, name = os.path.split(self._path)
        label = f"{time.strftime('%Y-%m-%d %H%M%S')} {os.urandom(2).hex()}"
        copy = os.path.join(folder, os.fsdecode(conflict_name(os.fsencode(name), label)))
        try:
            with open(self._path, "rb") as ours, open(copy, "xb") as beside:
                shutil.copyfileobj(ours, beside)
                beside.flush()
                os.fsync(beside.fileno())
        except OSError as error:
            with contextlib.suppress(OSError):
                os.unlink(copy)
            raise CommandError(
                f"cannot keep a copy beside {self._path}: {error.strerror}; nothing was discarded, "
                "and `smbfuse sync --save FOLDER` can keep it on this machine"
            ) from None
        return copy
