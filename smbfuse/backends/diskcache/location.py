"""Where disk caches are kept, and how one is opened, measured and emptied.

A cache is a private folder, named after a hash of the local user and the source, and after the
version of the stored format. It holds:

    about.json     the source and the limit, for `smbfuse cache`
    CACHEDIR.TAG   the mark by which backup programs skip a cache
    usage          the bytes that it takes (eviction.py)
    data/          one folder for each folder on the server (records.py), and those of a mount that
                   works offline (offline/files.py)
    offline.json   the pins of such a mount (offline/state.py)

`smbfuse cache` imports this module and has to start quickly, so it must not import trio.
"""

import contextlib
import errno
import hashlib
import json
import os
import pwd
import re
import shutil
import stat
from collections.abc import Iterator
from typing import Any, NamedTuple

VERSION = 1
DATA, USAGE, LISTING = "data", "usage", "listing"
# The folders of a mount that works offline begin like this. Eviction spares the pinned ones.
REPLICA, PINNED = f"{DATA}/replica-", f"{DATA}/pinned-"
# In those two, the name of a file that holds a folder ends with this.
FOLDER_LOG = "-listing"
OPEN_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# Anything may lie in a damaged cache. A symlink must not be followed, nor a FIFO waited for.
OPEN_FILE = os.O_NOFOLLOW | os.O_NONBLOCK

_ABOUT, _TAG = "about.json", "CACHEDIR.TAG"
_TAG_TEXT = b"Signature: 8a477f597d28d172789f06886806bc55\n"
_NAME = re.compile(r"[0-9a-f]{24}-v([0-9]{1,9})")
_MAX_ABOUT = 1 << 16


class Summary(NamedTuple):
    """What `smbfuse cache` says about one cache."""

    folder: str
    version: int
    source: str
    limit: int | None
    # The bytes on the local disk, the files and symlinks that are cached whole or in part, and the
    # listings.
    size: int
    files: int
    listings: int


def base_folders() -> list[str]:
    """List the folders in which caches may be. New caches go into the first.

    There can be several, since mount(8) does not pass on the environment of the user's shell.
    """
    homes = [os.environ.get("HOME", "")]
    with contextlib.suppress(KeyError):
        homes.append(pwd.getpwuid(os.getuid()).pw_dir)
    usual = [f"{home}/.cache" for home in homes if home] if os.getuid() else ["/var/cache"]
    bases = [os.environ.get("XDG_CACHE_HOME", ""), *usual]
    return list(dict.fromkeys(f"{base}/smbfuse" for base in bases if os.path.isabs(base)))


def _name_for(text: str) -> str:
    return f"{hashlib.sha256(os.fsencode(f'{os.getuid()} {text}')).hexdigest()[:24]}-v{VERSION}"


def folder_for(identity: str, chosen: str | None) -> str:
    """Return the folder of a source's cache. `chosen` is the value of `diskcache_dir=`."""
    if not (bases := [chosen] if chosen else base_folders()):
        raise OSError(errno.ENOENT, "you have no home folder")
    return os.path.join(os.path.realpath(bases[0]), _name_for(identity))


def _make_private(folder: str) -> None:
    missing = []
    while not os.path.isdir(folder):
        missing.append(folder)
        folder = os.path.dirname(folder)
    for each in reversed(missing):
        with contextlib.suppress(FileExistsError):
            os.mkdir(each, 0o700)


def _open_own(folder: str) -> int:
    descriptor = os.open(folder, OPEN_FOLDER)
    if os.fstat(descriptor).st_uid != os.getuid():
        os.close(descriptor)
        raise OSError(errno.EPERM, "it belongs to another user")
    return descriptor


def open_private(folder: str) -> int:
    """Make a cache's folder if need be, and return a descriptor for it.

    All later access goes through the descriptor. In a shared place such as /tmp, another user
    could otherwise put a folder of theirs under the name.
    """
    with contextlib.suppress(FileNotFoundError):
        found = os.lstat(folder)
        if found.st_uid == os.getuid() and not stat.S_ISDIR(found.st_mode):
            os.unlink(folder)
    _make_private(folder)
    descriptor = _open_own(folder)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, 0o700)
    return descriptor


def remove(name: str, folder: int) -> None:
    """Remove whatever has this name beneath the open `folder`, as far as possible."""
    try:
        os.unlink(name, dir_fd=folder)
    except IsADirectoryError:
        shutil.rmtree(name, ignore_errors=True, dir_fd=folder)
    except OSError:
        pass


def label(folder: str, descriptor: int, source: str, limit: int) -> None:
    """Write the files that say what a cache is, and let `smbfuse cache` find it."""
    about = json.dumps({"version": VERSION, "source": source, "limit": limit}).encode()
    for name, content in ((_ABOUT, about), (_TAG, _TAG_TEXT)):
        remove(name, descriptor)
        with contextlib.suppress(OSError):
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(name, flags, 0o600, dir_fd=descriptor), "wb") as file:
                file.write(content)
    bases = [os.path.realpath(base) for base in base_folders()]
    if bases and os.path.dirname(folder) not in bases:
        with contextlib.suppress(OSError):
            _make_private(bases[0])
            os.symlink(folder, os.path.join(bases[0], _name_for(folder)))


def _entries(name: str, folder: int) -> Iterator[tuple[str, os.stat_result]]:
    with contextlib.suppress(OSError):
        descriptor = os.open(name, OPEN_FOLDER, dir_fd=folder)
        try:
            with os.scandir(descriptor) as entries:
                for entry in entries:
                    # Another mount may be evicting at the same time.
                    with contextlib.suppress(FileNotFoundError):
                        yield entry.name, entry.stat(follow_symlinks=False)
        finally:
            os.close(descriptor)


def files_in(name: str, cache: int) -> list[tuple[str, os.stat_result]]:
    """List one folder of the open `cache`. One that cannot be read counts as empty."""
    return list(_entries(name, cache))


def names_in(name: str, cache: int) -> list[str]:
    with contextlib.suppress(OSError):
        descriptor = os.open(name, OPEN_FOLDER, dir_fd=cache)
        try:
            return os.listdir(descriptor)
        finally:
            os.close(descriptor)
    return []


def size_of(found: os.stat_result) -> int:
    """The bytes that a stored file takes, of which each of its hard links has an equal part."""
    return found.st_blocks * 512 // (found.st_nlink or 1 if stat.S_ISREG(found.st_mode) else 1)


def scan(cache: int) -> Iterator[tuple[str, os.stat_result]]:
    """Yield each stored file and folder of the open `cache`, with its path from there."""
    for folder, found in _entries(DATA, cache):
        yield (path := f"{DATA}/{folder}"), found
        for name, inside in _entries(path, cache):
            yield f"{path}/{name}", inside


def known_folders() -> list[str]:
    """List the user's caches, including those that were put elsewhere with `diskcache_dir=`."""
    paths = []
    for base in base_folders():
        with contextlib.suppress(OSError):
            paths += [os.path.join(base, name) for name in os.listdir(base)]
    return sorted({os.path.realpath(path) for path in paths if is_cache(path)})


def is_cache(path: str) -> bool:
    folder = os.path.realpath(path)
    return bool(_NAME.fullmatch(os.path.basename(folder))) and os.path.isdir(folder)


def _about(cache: int) -> dict[str, Any]:
    with (
        contextlib.suppress(OSError, ValueError, RecursionError),
        open(os.open(_ABOUT, os.O_RDONLY | OPEN_FILE, dir_fd=cache), "rb") as file,
    ):
        about = json.loads(file.read(_MAX_ABOUT) or b"")
        return about if isinstance(about, dict) else {}
    return {}


def source_of(folder: str) -> object:
    """Return the source that a cache was last mounted as, or None if that cannot be read."""
    try:
        cache = _open_own(folder)
    except OSError:
        return None
    try:
        return _about(cache).get("source")
    finally:
        os.close(cache)


def summary_of(folder: str) -> Summary:
    """Measure a cache by looking at all its files. It raises `OSError`."""
    cache = _open_own(folder)
    try:
        about, size, listings, files = _about(cache), 0, 0, set()
        for path, found in scan(cache):
            size += size_of(found)
            is_second_name = found.st_nlink > 1 and path.startswith((REPLICA, PINNED))
            if path.endswith(LISTING):
                listings += path.endswith(f"/{LISTING}")
            elif stat.S_ISREG(found.st_mode) and not is_second_name:
                files.add(hash(path.rpartition("-")[0]))
    finally:
        os.close(cache)
    source, limit = about.get("source"), about.get("limit")
    return Summary(
        folder, int(folder.rpartition("-v")[2]), source if isinstance(source, str) else "",
        limit if isinstance(limit, int) else None, size, len(files), listings,
    )  # fmt: skip


def clear(folder: str) -> None:
    """Empty a cache. Its mounts need no warning, since to them this is only damage."""
    cache = _open_own(folder)
    try:
        failures: list[OSError] = []

        def note(_call: object, _path: object, info: Any) -> None:
            # A mount may be storing and evicting meanwhile.
            if info[1].errno not in (errno.ENOENT, errno.ENOTEMPTY, errno.ENOTDIR, None):
                failures.append(info[1])

        shutil.rmtree(DATA, onerror=note, dir_fd=cache)
        remove(USAGE, cache)
        if failures:
            raise failures[0]
    finally:
        os.close(cache)
