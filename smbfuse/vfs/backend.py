"""What the file system asks of a protocol.

Rules for every back end:

- A path is the names below the mount's root, as bytes, spelled as `list` gave them. A back end
  maps characters that its protocol forbids, but never normalizes Unicode, and caches nothing.
- Every failure is an `FsError`. A lost connection is the back end's to mend: it reconnects,
  reopens its files and repeats the request, but never applies one twice.
- Calls run concurrently, and may be cancelled without leaking a handle or a fid. A change is
  cancelled only as the mount ends.
- A change by name reaches only the file that is `Expected`, or fails with ESTALE, unsent.
- A `File` follows its file through renames made on this back end, its folders' included.
"""

import errno
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

Path = tuple[bytes, ...]
Buffer = bytes | bytearray | memoryview

# A back end refuses a longer listing with EOVERFLOW as soon as it gets there.
MAX_LISTING_ENTRIES = 500_000
# In bytes: 255 UTF-16 units can take 765.
MAX_NAME_LENGTH = 1024

# flock(2) is a lock on this byte alone, and fcntl locks end below it. So the two kinds do not
# meet, as on a local disk, and a flock blocks no I/O where locks are mandatory.
FLOCK_BYTE = 2**63 - 1
# Where fcntl locks end. No program locks this byte, so a back end may.
SPARE_BYTE = FLOCK_BYTE - 1

SET_ID = stat.S_ISUID | stat.S_ISGID
# A path leads to nothing.
GONE = (errno.ENOENT, errno.ENOTDIR)
CANNOT_FLUSH = (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.EACCES, errno.EPERM)


class FsError(Exception):
    """A refusal that a program will see as `code`, an errno. `detail` is for the log."""

    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(detail or os.strerror(code))
        self.code = code
        self.detail = detail


class MountError(Exception):
    """A mount cannot be made. The text is one line: the cause, and what to try."""


class Attr(NamedTuple):
    """A file's attributes. Times are nanoseconds since the Unix epoch."""

    # Type and permissions. Without `Capabilities.modes`, the permissions are 0o777, less the
    # write bits on a read-only file.
    mode: int
    size: int
    atime: int
    mtime: int
    ctime: int
    # The server's id, of any width, unique in the mount if the server is honest. 0 is unknown.
    # `list`, `lookup`, `stat` and `open` must agree on it.
    file_id: int = 0
    # 0 is unknown, as in an SMB listing.
    nlink: int = 0
    # None shows the mount's owner.
    uid: int | None = None
    gid: int | None = None
    rdev: int = 0
    # Bytes on disk; None shows the size.
    allocated: int | None = None
    # Changes with the content, where the protocol has such a number (a qid's version).
    version: int = 0
    # Reading or listing it is costly (offline, or on a server not yet dialed): only on demand.
    remote: bool = False
    # `lookup` finds names in this folder that `list` leaves out, such as hidden shares.
    has_unlisted: bool = False
    # When it was made, in the server's own units; 0 is unknown.
    # It tells a file from a later one that was given its id.
    born: int = 0
    # The server may have worked `born` out from the other times, with which it would move.
    born_may_move: bool = False
    # It may have done so in a way that cannot be told from a stored one, until `born` moves.
    born_is_doubtful: bool = False
    # Each `lookup` of this folder's name may give another folder, so none is cached. The `Entry`
    # has the name by which paths reach that very one, which need not be a possible name.
    per_lookup: bool = False
    # The server has not been asked. A new file's times are only about right, and of a folder
    # nothing is known but that it exists.
    is_guess: bool = False
    # The id within its share, where `file_id` also tells the share; otherwise 0. Two shares can
    # hold the same file.
    id_in_share: int = 0
    # The birth time to show for a file that was made in a journal, in Unix nanoseconds; else 0.
    made_at: int = 0

    @property
    def has_fixed_birth(self) -> bool:
        return bool(self.born) and not self.born_may_move


def same_id(one: Attr, other: Attr) -> bool:
    """Enough to know a file that is open, since the server cannot give its id to another."""
    return (one.mode == other.mode or stat.S_IFMT(one.mode) == stat.S_IFMT(other.mode)) and (
        one.file_id == other.file_id or not one.file_id or not other.file_id
    )


def same_file(before: Attr, now: Attr) -> bool:
    """False only if the two cannot be one file."""
    return same_id(before, now) and (
        before.born == now.born
        or not now.born
        or not before.has_fixed_birth
        or (before.born_is_doubtful and _is_made_up_anew(before, now))
    )


def is_unchanged(before: Attr, now: Attr) -> bool:
    return same_file(before, now) and (before.size, before.mtime) == (now.size, now.mtime)


def _is_made_up_anew(before: Attr, now: Attr) -> bool:
    return now.born_may_move or (now.born_is_doubtful and now.mtime == before.mtime)


class Expected(NamedTuple):
    """The file that a change by name is meant for."""

    attr: Attr
    # Look at it before the change is sent, even if that takes a round trip. A repeat always does.
    must_check: bool = True
    # For a removal: the folder that holds the name.
    folder: Attr | None = None
    # `attr` is as the server told it, with no guess at what our own writes have made of it.
    is_as_told: bool = True
    # For a removal: leave it if its size or its mtime has changed.
    must_be_unchanged: bool = False
    # For a folder's removal: a fresh listing shows nothing in it.
    seems_empty: bool = False


class Replaced(NamedTuple):
    """The file that a rename's target is known to name."""

    attr: Attr
    # A second name of it, in the same folder, under which its open `File`s go on. After any
    # failure but EIO they are still under the target's name.
    survivor: bytes | None = None
    is_as_told: bool = True


class Spellings(NamedTuple):
    """All the ways to spell one name."""

    # Each of them has these parts, in this order, with something else between each two.
    parts: Sequence[bytes]
    # Each of them, unless there are too many.
    every: Sequence[bytes] | None


class Entry(NamedTuple):
    """A name as the server stores it, with its attributes."""

    name: bytes
    attr: Attr


class Changes(NamedTuple):
    """Attributes to set; None leaves one alone. `mode` holds only permissions."""

    size: int | None = None
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime: int | None = None
    mtime: int | None = None
    # The times given are the present, which needs write permission but not ownership.
    times_are_now: bool = False

    def then(self, later: "Changes") -> "Changes":
        """Both in one. Neither may set the times to the present."""
        return self._replace(**{k: v for k, v in later._asdict().items() if v is not None})

    def applied_to(self, attr: Attr) -> Attr:
        fields = {k: v for k, v in self._asdict().items() if v is not None and k in attr._fields}
        if self.mode is not None:
            fields["mode"] |= stat.S_IFMT(attr.mode)
        return attr._replace(**fields)


class Space(NamedTuple):
    """The answer to statfs."""

    block_size: int = 4096
    blocks: int = 0
    free_blocks: int = 0
    available_blocks: int = 0
    files: int = 0
    free_files: int = 0
    name_max: int = 255


class DataMap(NamedTuple):
    """Where a file has data, from some offset up to `end`. All else there reads as zeros."""

    ranges: Sequence[tuple[int, int]]
    end: int
    size: int


class Owner(NamedTuple):
    """The local user who makes a file, and the folder in which it is meant to be."""

    uid: int
    gid: int
    folder: Attr | None = None


class Access(NamedTuple):
    """How to open a file."""

    read: bool = True
    write: bool = False
    truncate: bool = False
    # `File.append` will probably be its only way of writing.
    append: bool = False
    # Ask for a lease under this number, which all opens of one file share. 0 asks for none.
    lease_key: int = 0
    # Also read this many bytes from the start, in the same round trip if possible.
    head: int = 0
    # A guess by the prefetcher: needs no durable handle, and must not wait for another client.
    speculative: bool = False
    # Any other file that has the name is opened too, but not truncated.
    expected: Attr | None = None
    # Another path may lead to this file, whatever its link count says. A back end that holds
    # changes back by path must stop doing so for this file.
    may_be_aliased: bool = False
    # For writing: the folder that holds it, by which a journal finds it if that folder is moved.
    folder: Attr | None = None
    # For `create`: which of O_EXCL and O_TRUNC the program gave. A back end that makes the file
    # later needs them to decide what to do if the name is taken by then.
    create_flags: int = os.O_EXCL


class Range(NamedTuple):
    """A lock on the bytes from `start` up to, not including, `end`."""

    start: int
    end: int
    exclusive: bool


class LockLost(FsError):
    """A conversion that the protocol cannot do in one step failed, and took a held lock along."""

    def __init__(self) -> None:
        super().__init__(errno.EAGAIN, "another client took a lock while it was being converted")


class MaybeMade(FsError):
    """The reply to making a name was lost. The name is there, but who made it cannot be told."""

    def __init__(self) -> None:
        super().__init__(errno.EIO, "the connection broke while a name was being made")


@dataclass(frozen=True)
class Capabilities:
    """What a back end can do. Calls that it cannot do at all simply fail with their errno."""

    # Permissions are stored. Without, chmod and chown succeed and at most set "read-only".
    modes: bool = False
    # The server may take `A` for `a`.
    folds_case: bool = False
    # The server may refuse a name as though it did not exist.
    vetoes_names: bool = False
    # An open file stays usable, and out of the way, once its name is removed.
    # Without, the file system renames it to a stand-in, in the same folder, until it is closed.
    unlinks_open_files: bool = False
    # An open handle can make another client's request fail, unless it has a lease.
    opens_block_others: bool = False
    # While a file is open, an edit on the server's own disk does not move the times it shows.
    times_freeze: bool = False
    # A walk or a read may have side effects, so `prefetch=auto` is off.
    side_effects: bool = False
    # A rename to another folder copies a file, which changes its id, and cannot move a folder.
    moves_by_copy: bool = False
    # Whether the server is sure to accept a name, and to store it exactly as it is given.
    is_plain_name: Callable[[bytes], bool] = lambda name: True
    # Times that are set are rounded down to a multiple of this many nanoseconds.
    time_granularity: int = 1
    locks: bool = False
    # Locks make the server refuse I/O, which fails with `EACCES`.
    mandatory_locks: bool = False
    xattrs: bool = False
    # `symlink` is sure to be understood.
    symlinks: bool = False
    # `File.copy_from` is worth trying.
    copies: bool = False
    # So are `File.map_data`, `File.punch` and `File.reserve`.
    holes: bool = False
    # When a file was made, in the units of its other times.
    birth_of: Callable[[Attr], int | None] | None = None
    # A change may return before the server has had the chance to refuse it.
    defers_changes: bool = False
    # The server acts as the user who made each request, and not as the mount's login.
    acts_as_caller: bool = False
    # Even an open file's attributes are set by its path, so the change can reach another file.
    sets_attributes_by_path: bool = False
    # Round trips, one after another, for an open with its head, and for a small listing.
    trips_to_open: int = 1
    trips_to_list: int = 1


@dataclass(frozen=True)
class LinkStatus:
    """The state of the connection, for `smbfuse status`. Holds no secret."""

    server: str
    connected: bool
    dialect: str = ""
    user: str = ""
    # The algorithms' names; None is off.
    signing: str | None = None
    encryption: str | None = None
    channels: int = 1
    round_trip_seconds: float | None = None
    # Messages or compounds sent.
    requests: int = 0
    reconnects: int = 0
    last_error: str | None = None


class Notices(Protocol):
    """The only way from a back end to the file system."""

    async def lease_broken(self, lease_key: int) -> None:
        """Another client wants the file. Call it from a task of its own, with `File.leased`
        already false, and acknowledge the break, if a handle is still open, once it returns.
        It may write to and close the files that have this key."""

    def reconnected(self) -> None:
        """The connection was replaced: all leases are void, and anything may have changed."""


def _unsupported() -> FsError:
    return FsError(errno.EOPNOTSUPP)


class File(ABC):
    """An open file.

    It stays the same file, whatever others do to its name. Unless it can be reopened after a
    reconnect, and be shown to be that file, its calls fail with ESTALE. If locks on the file did
    not survive, they fail with EIO. `close` always works.
    """

    # The best size for one `read` or `write`. Larger ones work too.
    io_size: int = 1 << 20
    # No other client has the file open, or can open it before `Notices.lease_broken` has run.
    leased: bool = False
    # Its lease is not broken for a folder's rename, which fails for as long as it is open.
    blocks_folder_renames: bool = False
    # A synthetic file: each `read` and `write` is one request, is never repeated, may block for
    # ever, and may come back short. It turns false if the file proves to be an ordinary one.
    stream: bool = False
    # Its writes end on this machine, so there is no point in holding them back or cutting them.
    is_near: bool = False

    async def await_connection(self) -> None:
        """Wait, as any request would, until one can be sent."""
        return

    @abstractmethod
    async def read(self, offset: int, size: int) -> Buffer:
        """Short only at the end of the file, unless this is a stream."""

    @abstractmethod
    async def write(self, offset: int, data: Buffer) -> int:
        """Returns once the server has all of `data` (a stream: as much as it returns)."""

    async def write_last(self, offset: int, data: Buffer, changes: Changes) -> None:
        """`write`, and then set times or the mode, in as few round trips as can be."""
        await self.write(offset, data)
        await self.change(changes)

    @abstractmethod
    async def append(self, data: Buffer) -> int | None:
        """Write at the server's end of the file, and return the new end if that is known.
        It is never applied twice: EIO if that cannot be ruled out. One call runs at a time."""

    @abstractmethod
    async def stat(self) -> Attr: ...

    @abstractmethod
    async def change(self, changes: Changes) -> Attr:
        """A time set here outlasts `close`, unless a later write moves it. Called only on a file
        that is open for writing."""

    @abstractmethod
    async def sync(self) -> None:
        """Returns once the server has flushed the file to its disk."""

    @abstractmethod
    async def close(self) -> Attr | None:
        """Drops the locks too. Returns the final attributes where they come for free. Waits for
        no server that is gone."""

    def close_now(self) -> bool:
        """`close`, if that has nothing to wait for; else False."""
        return False

    def close_soon(self, on_closed: Callable[[], None]) -> bool:
        """`close` without the cost of a task, or False. `on_closed` runs only after this."""
        return False

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        """Make the server hold exactly `wanted` (sorted, disjoint), never letting go of a byte
        that stays locked. On a conflict nothing changes and this fails with EAGAIN. One call
        runs at a time."""
        raise _unsupported()

    def attr_at_lock(self) -> Attr | None:
        """The attributes just after the last `set_locks`, if they came along with it."""
        return None

    async def find_conflict(self, wanted: Range) -> Range | None:
        """Another client's lock in the way of `wanted`, or `wanted` itself if it cannot be
        told which. Never runs beside `set_locks`."""
        raise _unsupported()

    async def await_lock(self, wanted: Range) -> None:
        """Wait, on the server or for a moment, until `wanted` is worth trying again. It may run
        beside `set_locks`, and may leave `wanted` held: a `set_locks` always follows."""
        raise _unsupported()

    async def copy_from(self, source: "File", source_offset: int, offset: int, size: int) -> int:
        """Copy on the server, and say how much: possibly less, 0 at the end of `source`."""
        raise _unsupported()

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        """`may_mark`: a file that has holes may be marked as sparse, if the server wants that."""
        raise _unsupported()

    async def punch(self, offset: int, size: int) -> None:
        """Make zeros that take no space. The length stays."""
        raise _unsupported()

    async def reserve(self, offset: int, size: int, keep_size: bool) -> None:
        """Returns only if the server has set the space aside."""
        raise _unsupported()


class Opened(NamedTuple):
    """An open file, with its attributes after any truncation."""

    file: File
    attr: Attr
    # The first `Access.head` bytes, short only at the end of the file. None if they could not
    # be read, which does not fail the open.
    head: Buffer | None = None


async def flush_if_possible(flush: Callable[[], Awaitable[None]]) -> None:
    """A server that has no way to flush, or does not let us, has done all that it can."""
    try:
        await flush()
    except FsError as error:
        if error.code not in CANNOT_FLUSH:
            raise


async def fill_and_close(file: File, data: Buffer, changes: Changes) -> Attr:
    try:
        if data:
            await file.write(0, data)
        attr = await file.change(changes)
        await flush_if_possible(file.sync)
    finally:
        final = await file.close()
    return attr if final is None else final._replace(nlink=attr.nlink)


class Claim(Protocol):
    async def close(self) -> object: ...


class Backend(ABC):
    """A tree on a server. No call follows a symlink in the last name of a path."""

    capabilities: Capabilities

    @abstractmethod
    def status(self) -> LinkStatus: ...

    async def await_connection(self, path: Path) -> None:
        """Wait, as any request would, until a request for `path` can be sent."""
        return

    async def watch_changes(self, hint: Callable[[Path | None], None]) -> None:
        """Until it is cancelled, tell `hint` the folders in which the server says that something
        has changed. None stands for all. It returns, or fails, if the server does not say."""
        return

    async def server_id(self) -> str | None:
        """What the server calls itself or its volume, or "" if it does not say. None if the tree
        cannot be recognized: several servers may hold its root, or its ids do not last."""
        return ""

    @abstractmethod
    async def stat(self, path: Path) -> Attr: ...

    async def lookup(self, path: Path) -> Entry:
        """Like `stat`, with the last name as stored. Override it where the server folds case."""
        return Entry(path[-1], await self.stat(path))

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        """Some of the folder's entries, with all that are spelled so among them. None if only a
        listing can tell."""
        return None

    @abstractmethod
    async def list(self, path: Path) -> Sequence[Entry]:
        """The whole folder. The file system drops `.`, `..`, repeats and impossible names.
        A leading `.` spares it the question whether this is still the folder that it meant.
        One that `is_guess` has only the id."""

    @abstractmethod
    async def open(self, path: Path, access: Access) -> Opened: ...

    @abstractmethod
    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        """Make and open a file; EEXIST if the server has, or takes another for, that name."""

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        """`create`, `write`, `change`, `sync` and `close`, in as few round trips as can be.

        The back end may use `via`, if given, as a temporary name in the same folder. After any
        failure but EEXIST the file may be there under either name, with a part of `data`."""
        file = (await self.create(path, Access(read=False, write=True), mode, owner)).file
        return await fill_and_close(file, data, changes)

    @abstractmethod
    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr: ...

    @abstractmethod
    async def unlink(self, path: Path, expected: Expected | None = None) -> None: ...

    @abstractmethod
    async def rmdir(self, path: Path, expected: Expected | None = None) -> None: ...

    @abstractmethod
    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> Attr | None:
        """Without `replace`, an existing target is EEXIST (but `a` to `A` works). With it, a
        file replaces a file and a folder an empty folder, and a failure loses neither.
        `source` may be open, or a folder with open files beneath it.

        Returns the attributes of a file that had to be copied, and so has a new id. Its open
        `File`s go on in the copy."""

    @abstractmethod
    async def change(
        self, path: Path, changes: Changes, expected: Expected | None = None
    ) -> Attr: ...

    @abstractmethod
    async def space(self, path: Path) -> Space: ...

    async def sync_folder(self, path: Path) -> None:
        """Flush a folder, where the protocol can."""
        return

    async def discard(self, path: Path, last_path: Path) -> None:
        """Unlink a stand-in. A server with a recycle bin is to keep it as `last_path`."""
        await self.unlink(path)

    async def may_write(self, path: Path) -> bool:
        """False if the server says that it would refuse."""
        return True

    async def may_remove(self, path: Path) -> bool:
        """True only if the server says that it would let us remove this file, and add another."""
        return False

    async def claim(self, folder: Path) -> Claim | None:
        """Show other mounts that the stand-ins in `folder` are in use, until the claim is closed
        or this mount dies. None where there is no way, or no need."""
        return None

    async def is_claimed(self, folder: Path) -> bool:
        return False

    async def readlink(self, path: Path) -> bytes:
        raise FsError(errno.EINVAL)

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        raise _unsupported()

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        raise FsError(errno.EPERM)

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        """Make a FIFO, a socket or a device."""
        raise FsError(errno.EPERM)

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        """Names begin with `user.`; a missing one is ENODATA."""
        raise _unsupported()

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        raise _unsupported()

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        raise _unsupported()

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        raise _unsupported()
