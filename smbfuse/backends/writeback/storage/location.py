"""Where journals are kept, and what those hold that no daemon has open. No trio."""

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

VERSION = 1
DATABASE = "journal.sqlite"
# `Upkeep` makes the checkpoints.
_SETTINGS = (
    "synchronous = NORMAL", "secure_delete = OFF", "temp_store = MEMORY", "wal_autocheckpoint = 0",
)  # fmt: skip


class Unusable(Exception):
    """One line: why a journal cannot be used."""


class Summary(NamedTuple):
    folder: str
    source: str = ""
    changes: int = 0
    size: int = 0
    conflicts: int = 0
    # Where it was last mounted, if that is known.
    mountpoint: str | None = None
    # A process has it locked, so nothing else is known.
    is_held: bool = False
    # One line, if it cannot be read.
    problem: str | None = None


def state_folders() -> list[str]:
    """The first is for new journals. mount(8) passes no environment, so there may be two."""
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
    """Of a journal's folder. Further journals of one source, made for other servers, add `-2`,
    `-3` and so on."""
    return _digest(f"{os.getuid()} {identity}")


def folders_for(identity: str, chosen: str | None) -> list[str]:
    """The journals that a source has, and last a place for a new one."""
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
    return any(os.path.exists(os.path.join(folder, DATABASE + end)) for end in ("", "-wal"))


def sync_folders(folder: str) -> None:
    """It and those above it, any of which may be new."""
    device = os.stat(folder).st_dev
    # One that we may not read is not of our making.
    with contextlib.suppress(PermissionError):
        while os.stat(folder).st_dev == device:
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EROFS):
                    raise
            finally:
                os.close(descriptor)
            if folder == "/":
                return
            folder = os.path.dirname(folder)


def pointer_to(folder: str) -> str | None:
    """The link by which `status` finds a journal that is kept elsewhere."""
    bases = [os.path.realpath(base) for base in state_folders()]
    is_elsewhere = bases and os.path.dirname(folder) not in bases
    return os.path.join(bases[0], _digest(folder)) if is_elsewhere else None


def lock(folder: str) -> int | None:
    """A descriptor that holds it, or None if another process does."""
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
    """Names the process that has it locked, as well as the kernel's table tells."""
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
    return _size(os.path.join(folder, DATABASE)) == 0


def connect(folder: str) -> sqlite3.Connection:
    """Hold the folder's lock. Any one thread at a time may use the connection."""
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


def extra(database: sqlite3.Connection, key: str) -> dict[str, Any] | None:
    """A value from the table `extras`. None also if it is of a later version."""
    if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'extras'").fetchall():
        for (text,) in database.execute("SELECT value FROM extras WHERE key = ?", [key]).fetchall():
            value = dict(json.loads(text))
            return value if value.get("version") == 1 else None
    return None


def summary_of(folder: str) -> Summary | None:
    """None if it holds nothing that a user should hear of."""
    try:
        if not is_begun(folder):
            return None
        if (held := lock(folder)) is None:
            return Summary(folder, is_held=True) if os.path.exists(folder) else None
        try:
            return _read_summary(folder)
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


def _read_summary(folder: str) -> Summary | None:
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
    if not (changes or size or conflicts):
        return None
    return Summary(folder, os.fsdecode(source), changes, size, conflicts, mountpoint)


def summaries(name: str = "") -> Iterator[Summary]:
    """Of this user's journals, or of those of the source that `name_for` has given this name."""
    folders = {
        os.path.realpath(entry.path)
        for base in state_folders()
        if os.path.isdir(base) and os.access(base, os.R_OK)
        for entry in os.scandir(base)
    }
    for folder in sorted(folders):
        if os.path.basename(folder).startswith(name) and (summary := summary_of(folder)):
            yield summary
