"""Where journals are kept, how they are locked, and what those hold that no daemon has open.

Each journal is a private folder with one SQLite database. The folder is named after a hash of the
local user and the source, so that the next mount of that source finds it. Whoever uses the database
holds a `flock` on the folder.

`smbfuse status` imports this module and has to start quickly, so it must not import trio.
"""

import contextlib
import errno
import fcntl
import hashlib
import itertools
import json
import os
import pwd
import sqlite3
import stat
import urllib.parse
from collections.abc import Iterator
from typing import Any, NamedTuple

# The version of the stored format, which is kept in SQLite's `user_version`.
VERSION = 1
DATABASE = "journal.sqlite"
# Automatic checkpoints are off, since they would block the daemon. checkpoints.py makes them.
_SETTINGS = (
    "synchronous = NORMAL", "secure_delete = OFF", "temp_store = MEMORY", "wal_autocheckpoint = 0",
)  # fmt: skip


class Unusable(Exception):
    """A journal cannot be used. The text is one line for the user."""


class Summary(NamedTuple):
    """What `smbfuse status` says about a journal that has no mount."""

    folder: str
    source: str = ""
    changes: int = 0
    size: int = 0
    conflicts: int = 0
    # Where it was last mounted, if that is known.
    mountpoint: str | None = None
    # A process has it locked, so nothing else is known.
    is_held: bool = False
    # Why it cannot be read, in one line.
    problem: str | None = None


def state_folders() -> list[str]:
    """List the folders in which journals may be. New journals go into the first.

    There can be several, since mount(8) does not pass on the environment of the user's shell.
    """
    homes = [os.environ.get("HOME", "")]
    with contextlib.suppress(KeyError):
        homes.append(pwd.getpwuid(os.getuid()).pw_dir)
    bases = [
        os.environ.get("XDG_STATE_HOME", ""),
        *(f"{home}/.local/state" for home in homes if home),
    ]
    return list(dict.fromkeys(f"{base}/smbfuse/writeback" for base in bases if os.path.isabs(base)))


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:24]


def name_for(identity: str) -> str:
    """Return the name of the folder for a source's journal.

    Further journals of one source, which were made for other servers, add `-2`, `-3` and so on.
    """
    return _digest(f"{os.getuid()} {identity}")


def folders_for(identity: str, chosen: str | None) -> list[str]:
    """List the folders of a source's journals, and last a free one for a new journal.

    `chosen` is the value of `writeback_dir=`.
    """
    name, bases = name_for(identity), [chosen] if chosen else state_folders()
    if not bases:
        raise Unusable("you have no home folder for a journal; give writeback_dir=")
    begun = [
        os.path.realpath(os.path.join(base, each))
        for base in bases
        if os.path.isdir(base)
        for each in sorted(os.listdir(base))
        if each.partition("-")[0] == name and is_begun(os.path.join(base, each))
    ]
    names = (name if number == 1 else f"{name}-{number}" for number in itertools.count(1))
    places = (os.path.realpath(os.path.join(bases[0], each)) for each in names)
    return [*dict.fromkeys(begun), next(each for each in places if each not in begun)]


def is_begun(folder: str) -> bool:
    """Whether the folder holds a database, or at least the log of one."""
    return any(os.path.exists(os.path.join(folder, DATABASE + end)) for end in ("", "-wal"))


def sync_local_folder(folder: str) -> None:
    """Force a folder's names to the disk, which the fsync of a new file in it does not do."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folders(folder: str) -> None:
    """Sync a folder and all above it on the same device, since any of them may be new."""
    device = os.stat(folder).st_dev
    # We cannot have made a folder that we may not read.
    with contextlib.suppress(PermissionError):
        while os.stat(folder).st_dev == device:
            try:
                sync_local_folder(folder)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EROFS):
                    raise
            if folder == "/":
                return
            folder = os.path.dirname(folder)


def pointer_to(folder: str) -> str | None:
    """Return the symlink by which `status` finds a journal outside the usual folders."""
    bases = [os.path.realpath(base) for base in state_folders()]
    is_elsewhere = bases and os.path.dirname(folder) not in bases
    return os.path.join(bases[0], _digest(folder)) if is_elsewhere else None


def lock(folder: str) -> int | None:
    """Lock a journal's folder, and return the descriptor that holds the lock.

    None means that another process holds it, or has just removed the folder.
    """
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        found = os.fstat(descriptor)
        if found.st_uid != os.getuid():
            raise Unusable(f"the journal {folder} is another user's; give writeback_dir=")
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its last holder may have found it empty, and removed it.
        if os.path.samestat(found, os.stat(folder)):
            if stat.S_IMODE(found.st_mode) != 0o700:
                os.fchmod(descriptor, 0o700)
            return os.dup(descriptor)
    except (BlockingIOError, FileNotFoundError):
        pass
    finally:
        os.close(descriptor)
    return None


def holder_of(folder: str) -> str:
    """Name the process that has the folder locked, as far as /proc/locks tells."""
    with contextlib.suppress(OSError), open("/proc/locks") as table:
        inode = os.stat(folder).st_ino
        for _, kind, _, _, pid, file, *_ in map(str.split, table):
            # The device is not compared, since on btrfs the table has another than stat.
            if kind == "FLOCK" and file.endswith(f":{inode}") and int(pid) > 0:
                return f"process {pid}"
    return "a process in another container"


def damaged(folder: str, cause: object) -> str:
    return f"the journal {folder} is damaged ({cause}); move it away to do without"


def _size(path: str) -> int | None:
    return os.path.getsize(path) if os.path.exists(path) else None


def was_emptied(folder: str) -> bool:
    """Whether the database is a file of no bytes, which SQLite would take for a new one."""
    return _size(os.path.join(folder, DATABASE)) == 0


def connect(folder: str) -> sqlite3.Connection:
    """Open the database of a folder whose lock the caller holds.

    Any thread may use the connection, but only one at a time.
    """
    path = os.path.join(folder, DATABASE)
    if not _size(path):
        if logged := _size(path + "-wal"):
            # SQLite would take it for a new database, and delete the log.
            cause = f"{DATABASE} is empty or missing, beside a log of {logged} bytes"
            raise Unusable(damaged(folder, cause))
        os.close(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600))
    elif os.path.islink(path):
        # SQLite would keep its log beside the link's target, where we would never flush it.
        raise Unusable(damaged(folder, f"{DATABASE} is a symlink"))
    # With `unix-excl`, one process's connections share the log's index in its own memory. The usual
    # mapped file does not work on every file system.
    address = f"file:{urllib.parse.quote(os.fsencode(path))}?vfs=unix-excl"
    database = sqlite3.connect(
        address, timeout=600, isolation_level=None, check_same_thread=False, uri=True
    )
    try:
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise Unusable(f"the journal {folder} is of version {version}; use a newer smbfuse")
        for setting in _SETTINGS:
            database.execute(f"PRAGMA {setting}").fetchall()
    except BaseException:
        database.close()
        raise
    return database


def extras(database: sqlite3.Connection, pattern: str = "*") -> dict[str, dict[str, Any]]:
    """Return the values in the table `extras` whose keys match, but none of a later version."""
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'extras'").fetchall():
        return {}
    rows = database.execute("SELECT key, value FROM extras WHERE key GLOB ?", [pattern]).fetchall()
    values = {key: dict(json.loads(text)) for key, text in rows}
    return {key: value for key, value in values.items() if value.get("version") == 1}


def extra(database: sqlite3.Connection, key: str) -> dict[str, Any] | None:
    return extras(database, key).get(key)


def summary_of(folder: str, *, counts_told: bool = False) -> Summary | None:
    """Describe a journal, or return None if it holds nothing that a user should hear of.

    With `counts_told`, a conflict that has been reported counts until it has been settled.
    """
    try:
        if not is_begun(folder):
            return None
        if (held := lock(folder)) is None:
            return Summary(folder, is_held=True) if os.path.exists(folder) else None
        try:
            return _read_summary(folder, counts_told)
        finally:
            os.close(held)
    except FileNotFoundError:
        return None
    except OSError as error:
        return Summary(folder, problem=f"cannot read the journal {folder}: {error.strerror}")
    except Unusable as error:
        return Summary(folder, problem=str(error))
    except (sqlite3.Error, ValueError, TypeError) as error:
        return Summary(folder, problem=damaged(folder, error))


def _read_summary(folder: str, counts_told: bool) -> Summary | None:
    is_emptied = was_emptied(folder)
    with contextlib.closing(connect(folder)) as database:
        if is_emptied:
            raise Unusable(damaged(folder, f"{DATABASE} is empty"))
        if not database.execute("PRAGMA user_version").fetchone()[0]:
            return None
        source, changes, size, conflicts = database.execute(
            "SELECT (SELECT source FROM about), (SELECT count(*) FROM nodes WHERE is_pending),"
            " (SELECT coalesce(sum(length(data)), 0) FROM pieces), (SELECT count(*) FROM notes)"
        ).fetchone()
        mountpoint = (extra(database, "mount") or {}).get("mountpoint")
        is_unsettled = counts_told and extras(database, "conflict-*")
    if not (changes or size or conflicts or is_unsettled):
        return None
    return Summary(folder, os.fsdecode(source), changes, size, conflicts, mountpoint)


def summaries(name: str = "", *, counts_told: bool = False) -> Iterator[Summary]:
    """Describe this user's journals, or only those of the source whose `name_for` is `name`."""
    folders = {
        os.path.realpath(entry.path)
        for base in state_folders()
        if os.path.isdir(base) and os.access(base, os.R_OK)
        for entry in os.scandir(base)
    }
    for folder in sorted(folders):
        if os.path.basename(folder).startswith(name) and (
            summary := summary_of(folder, counts_told=counts_told)
        ):
            yield summary
