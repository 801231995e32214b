"""Predicts which changes the server will accept, so that a program need not wait for its answer.

A refusal of a journaled change comes too late for the program's errno. So the first change that a
user makes in a folder goes straight to the server. If that succeeds, the user's further changes
there are journaled. The first `chown` to each owner is treated likewise. Names and modes that a
server may refuse or alter are never journaled.

All of this is only a guess, held in memory. A wrong one leaves a refused change in the journal,
where fsync and `smbfuse sync` report it.
"""

import stat

from smbfuse.vfs.backend import SET_ID, Attr, Capabilities, Changes, Owner, Path
from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.caseless import caseless

_MAX_REMEMBERED = 10_000
# Longer names and paths come near the limits of servers, so the server is asked.
_MAX_NAME, _MAX_PATH = 230, 1000


def _remember(table: dict[object, None], key: object) -> None:
    table[key] = None
    if len(table) > _MAX_REMEMBERED:
        del table[next(iter(table))]


class DeferralPolicy:
    """What the server has been seen to allow. Each answer is for the user who makes the current
    call.
    """

    def __init__(self, capabilities: Capabilities) -> None:
        self._has_modes = capabilities.modes
        self._capabilities = capabilities
        # For each folder, by its local path, the users who may change names in it.
        self._folders: dict[Path, set[int | None]] = {}
        self._clashes: dict[object, None] = {}
        self._aliased: dict[object, None] = {}
        self._chowns: dict[object, None] = {}
        # The user and the group that the server gives to what each local user makes.
        self._made_as: dict[int | None, tuple[int | None, int | None]] = {}

    def may_defer_in(self, folder: Path) -> bool:
        return caller_uid() in self._folders.get(folder, ())

    def note_writable(self, folder: Path) -> None:
        self._folders.setdefault(folder, set()).add(caller_uid())
        if len(self._folders) > _MAX_REMEMBERED:
            del self._folders[next(iter(self._folders))]

    def forget(self, folder: Path) -> None:
        self._folders.pop(folder, None)

    def move(self, source: Path, target: Path) -> None:
        """Carry what is known of a folder, and of those beneath it, over to its new path."""
        self.forget(target)
        for path in [path for path in self._folders if path[: len(source)] == source]:
            self._folders[target + path[len(source) :]] = self._folders.pop(path)

    def note_clash(self, name: bytes) -> None:
        """Stop journaling a name that has been seen in another case.

        Samba 4.17 may store it in that other case, which the file system then has to correct.
        """
        _remember(self._clashes, caseless(name))

    def note_aliased(self, attr: Attr) -> None:
        """Note that a second path leads to this file, and would not show what is pending under the
        first.
        """
        _remember(self._aliased, attr.id_in_share or attr.file_id)

    def is_aliased(self, attr: Attr) -> bool:
        return (attr.id_in_share or attr.file_id) in self._aliased

    def is_plain(self, path: Path) -> bool:
        """Whether the server is sure to accept this new name, and to store it as it is."""
        name = path[-1]
        if len(name) > _MAX_NAME or sum(map(len, path)) + len(path) > _MAX_PATH:
            return False
        has_clashed = bool(self._clashes) and caseless(name) in self._clashes
        return self._capabilities.is_plain_name(name) and not has_clashed

    def allows_mode(self, kind: int, mode: int) -> bool:
        """Whether a file of this type and mode can be journaled.

        A folder that shuts its owner out would block the flushes into it. A set-id bit would be
        cleared by a write that is flushed after it.
        """
        if not self._has_modes:
            return True
        return mode & 0o700 == 0o700 if stat.S_ISDIR(kind) else not mode & SET_ID

    def note_made(self, made: Attr) -> None:
        self._made_as[caller_uid()] = made.uid, made.gid

    def note_changed(self, changes: Changes) -> None:
        _remember(self._chowns, (caller_uid(), changes.uid, changes.gid))

    def owns(self, attr: Attr) -> bool:
        """Whether the server takes the calling user for the file's owner, as far as that matters
        there.
        """
        return not self._has_modes or self._made_as.get(caller_uid(), (-1,))[0] == attr.uid

    def may_chown(self, changes: Changes) -> bool:
        return (caller_uid(), changes.uid, changes.gid) in self._chowns

    def shown_mode(self, mode: int) -> int:
        """Return the permissions that the server will show. One without modes only stores
        "read-only".
        """
        return mode if self._has_modes else 0o777 if mode & 0o222 else 0o555

    def new_attr(self, kind: int, mode: int, owner: Owner, now: int) -> Attr:
        """Return the attributes that the server will probably give to a new file."""
        folder = owner.folder
        has_owners = folder is not None and folder.uid is not None
        usual = (owner.uid, owner.gid) if has_owners else (None, None)
        uid, gid = self._made_as.get(caller_uid(), usual)
        if folder is not None and self._has_modes and folder.mode & stat.S_ISGID:
            gid, mode = folder.gid, mode | stat.S_ISGID * stat.S_ISDIR(kind)
        mode = self.shown_mode(mode | 0o200 * (not self._has_modes and stat.S_ISDIR(kind)))
        # A server that counts subfolders never shows a folder with one link.
        links = 2 if stat.S_ISDIR(kind) and folder is not None and folder.nlink > 1 else 1
        return Attr(
            kind | mode, 0, now, now, now, nlink=links, uid=uid, gid=gid, allocated=0, made_at=now
        )
