"""The contract between the file system and a back end.

A `Backend` is a tree of files on a server, and a `File` is one of them that is open. Each protocol
implements these two, and so does each wrapper, such as the write-back journal. The interface is
shaped to save round trips: a listing brings the attributes of its entries, and an open brings the
attributes and the first bytes of the file.

Every back end keeps these rules:

- A path is a tuple of the names below the mount's root, as bytes, spelled as `list` gave them. A
  back end maps the characters that its protocol forbids, but never normalizes Unicode.
- The file system decides for how long an answer is believed, so a back end answers from the server.
  Only a call with attributes that are `known` to be current may be answered from a disk cache.
- Every failure is an `FsError`.
- A back end recovers from a lost connection by itself, because only it can tell whether a request
  may be repeated. It reconnects, reopens its files and sends the request again, but never applies a
  change twice. Where it cannot be sure, it fails with ESTALE or EIO.
- Calls run concurrently. Any call may be cancelled, which must not leak a handle or a fid. A call
  that changes something is cancelled only when the mount ends (see caller.py).
- Another client can give a name to a different file at any time. So a change by path says which
  file is `Expected` there, and if the back end finds another, it fails with ESTALE without sending
  the change.
- A `File` follows its file through the renames that are made on this back end, including those of
  the folders above it.
- A back end states what it can do as `Capabilities`. Callers never ask which protocol they have.

In the other direction, a back end reaches the file system only through `Notices`.
"""

import errno
import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol

Path = tuple[bytes, ...]
Buffer = bytes | bytearray | memoryview

# A back end refuses a longer listing with EOVERFLOW as soon as it has read this many entries, so
# that a server cannot fill our memory with one folder.
MAX_LISTING_ENTRIES = 500_000
# The longest name in bytes. SMB's 255 UTF-16 units can take 765 bytes in UTF-8.
MAX_NAME_LENGTH = 1024

# Servers know only byte-range locks, so flock(2) is sent as a lock on this one byte, and fcntl
# locks end below it. The two kinds then never conflict, as on a local disk, and a flock blocks no
# I/O where locks are mandatory.
FLOCK_BYTE = 2**63 - 1
# Programs' fcntl locks end just before this byte, so the mount may lock it for its own purposes.
SPARE_BYTE = FLOCK_BYTE - 1

SET_ID = stat.S_ISUID | stat.S_ISGID
# The errors which mean that a path leads to nothing.
GONE = (errno.ENOENT, errno.ENOTDIR)
# The errors with which servers decline to flush, as opposed to failing at it.
CANNOT_FLUSH = (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.EACCES, errno.EPERM)
# The extended attributes of `Capabilities.windows_xattrs`, as the kernel's cifs names them.
ACL_XATTR = b"system.cifs_acl"
WINDOWS_XATTR = re.compile(
    rb"system\.(?:cifs|smb3)_(acl|ntsd|ntsd_full)|user\.(?:cifs|smb3)\.(dosattrib|creationtime)"
)


def path_text(path: Path) -> str:
    return os.fsdecode(b"/".join(path))


def path_of(text: str) -> Path:
    return tuple(filter(None, os.fsencode(text).split(b"/")))


class FsError(Exception):
    """A failure that a program will see as the errno `code`. The `detail` is only for the log."""

    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(detail or os.strerror(code))
        self.code = code
        self.detail = detail

    @property
    def cause(self) -> str:
        """Why it failed, in words for the user."""
        return str(self)


class HostDown(FsError):
    """The server is out of reach, on a mount that does not wait for it (`offline`, `bg`).

    Programs see EHOSTDOWN. Within the daemon the code is EIO, as for any request that has lost its
    connection, because a change that fails with it may have taken effect.
    """

    def __init__(self, detail: str = "the server is out of reach") -> None:
        super().__init__(errno.EIO, detail)


class MountError(Exception):
    """A mount cannot be made. The text is one line for the user: the cause, and what to try."""


class Attr(NamedTuple):
    """A file's attributes. Times are nanoseconds since the Unix epoch."""

    # The file type and the permissions, as in st_mode. Without `Capabilities.modes` the permissions
    # are 0o777, less the write bits if the file is read-only.
    mode: int
    size: int
    atime: int
    mtime: int
    ctime: int
    # The server's id for the file, of any width, or 0 if it is unknown. It should be unique in the
    # mount, though not every server manages that. `list`, `lookup`, `stat` and `open` must agree on
    # it.
    file_id: int = 0
    # The link count, or 0 if it is unknown, as it is in an SMB listing.
    nlink: int = 0
    # If these are None, programs are shown the mount's owner and group.
    uid: int | None = None
    gid: int | None = None
    rdev: int = 0
    # The bytes that the file takes on disk. If this is None, the size is shown instead.
    allocated: int | None = None
    # A number that changes with the content, where the protocol has one (a 9P qid's version).
    version: int = 0
    # Reading or listing it is costly, because it is in offline storage or on a server that is not
    # yet connected. It is never prefetched.
    remote: bool = False
    # `lookup` finds names in this folder that `list` leaves out, such as hidden shares.
    has_unlisted: bool = False
    # The birth time in the server's own units, or 0 if it is unknown. Servers reuse the ids of
    # deleted files, and this tells a file from a later one with the same id.
    born: int = 0
    # The server may have derived `born` from the other times, as Samba does for a file that was
    # made on its own disk. It would then move with them, so a change in it proves nothing.
    born_may_move: bool = False
    # `born` looks like a stored time, but could be a derived one. That shows only once it moves.
    born_is_doubtful: bool = False
    # Each lookup of this folder's name may give another folder, as on some Plan 9 servers, so no
    # lookup is cached. The `Entry` then has a special name by which paths reach that very folder,
    # and which need not be a legal file name.
    per_lookup: bool = False
    # These attributes were made up to save a round trip. For a new file the times are only about
    # right. For a folder nothing can be relied on but that it exists (and see `Backend.list`).
    is_guess: bool = False
    # On a mount of several shares, `file_id` also encodes the share, and this is the id without it.
    # It reveals a file that two shares both hold. Otherwise it is 0.
    id_in_share: int = 0
    # For a file that was made in the write-back journal, the birth time to show. Otherwise 0.
    made_at: int = 0

    @property
    def has_fixed_birth(self) -> bool:
        """Whether `born` is known and stays the same for as long as the file exists."""
        return bool(self.born) and not self.born_may_move


# This stands for a folder of which nothing is known but that it exists.
UNKNOWN_FOLDER = Attr(stat.S_IFDIR | 0o755, 0, 0, 0, 0, is_guess=True)


def same_id(one: Attr, other: Attr) -> bool:
    """Return whether the two have the same type and id. An unknown id matches any other.

    That is enough to recognize a file that is open, since the server cannot give its id to another
    meanwhile. For a closed file, use `same_file`.
    """
    return (one.mode == other.mode or stat.S_IFMT(one.mode) == stat.S_IFMT(other.mode)) and (
        one.file_id == other.file_id or not one.file_id or not other.file_id
    )


def same_file(before: Attr, now: Attr) -> bool:
    """Return False only if the type, the id or the birth time proves that these are two files."""
    return same_id(before, now) and (
        before.born == now.born
        or not now.born
        or not before.has_fixed_birth
        or (before.born_is_doubtful and _is_made_up_anew(before, now))
    )


def is_unchanged(before: Attr, now: Attr) -> bool:
    """Return whether `now` can be the same file, and still has the same size and mtime."""
    return same_file(before, now) and (before.size, before.mtime) == (now.size, now.mtime)


def _is_made_up_anew(before: Attr, now: Attr) -> bool:
    """Return whether a different birth time may be one that the server has derived afresh."""
    return now.born_may_move or (now.born_is_doubtful and now.mtime == before.mtime)


class Expected(NamedTuple):
    """The precondition of a change by path: the file that the path must still lead to."""

    attr: Attr
    # Check the file before the change is sent, even if that takes a round trip. If this is False
    # the caller has confirmed the name a moment ago, and only a repeat after a lost connection has
    # to check.
    must_check: bool = True
    # For a removal, the folder that holds the name.
    folder: Attr | None = None
    # `attr` is just as the server reported it. If this is False, its size and times include the
    # caller's estimate of what its own writes have done.
    is_as_told: bool = True
    # For a removal: leave the file alone if its size or its mtime has changed.
    must_be_unchanged: bool = False
    # For the removal of a folder: a fresh listing shows nothing in it.
    seems_empty: bool = False
    # These two are for a rename, and mean the same as in `Owner`.
    acl_from: bytes = b""
    acl: bytes = b""


class Replaced(NamedTuple):
    """The file that a rename is known to replace, because it has the target's name."""

    attr: Attr
    # If that file is open, a second name that it has been given in the same folder. Its open
    # `File`s go by that name after the rename. If the rename fails with anything but EIO, they
    # still go by the target's name.
    survivor: bytes | None = None
    # This has the same meaning as in `Expected`.
    is_as_told: bool = True


class Spellings(NamedTuple):
    """The Unicode spellings of one name, such as its composed and decomposed forms.

    They are given in two ways, for a server that can match a pattern and for one that has to be
    asked for each name.
    """

    # Every spelling has these parts in this order, so they form a pattern if joined by wildcards.
    parts: Sequence[bytes]
    # All the spellings, or None if there are too many.
    every: Sequence[bytes] | None


class Entry(NamedTuple):
    """A name as the server stores it, with its attributes."""

    name: bytes
    attr: Attr


class Changes(NamedTuple):
    """The attributes to set. None leaves one alone, and `mode` holds only the permissions."""

    size: int | None = None
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime: int | None = None
    mtime: int | None = None
    # The times given stand for "now", which takes only write permission and not ownership.
    times_are_now: bool = False

    def then(self, later: "Changes") -> "Changes":
        """Merge these and `later` into one. Neither may have `times_are_now`."""
        merged: list[Any] = [a if b is None else b for a, b in zip(self, later, strict=True)]
        return Changes(*merged)

    def applied_to(self, attr: Attr) -> Attr:
        """Return the attributes that the file should have after these changes."""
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
    """Where a sparse file has data, from the offset that was asked for up to `end`.

    Each of the `ranges` is a start and an end, and all else in that span reads as zeros. `size` is
    the length of the whole file.
    """

    ranges: Sequence[tuple[int, int]]
    end: int
    size: int


class Owner(NamedTuple):
    """The local user who makes a file, and the folder that its path is expected to lead into."""

    uid: int
    gid: int
    folder: Attr | None = None
    # The new file is a later version of the one that has this name in the folder, or had it until
    # we renamed it. Where the server has ACLs, it gets that file's.
    acl_from: bytes = b""
    # That file's `ACL_XATTR`, if the name would not lead to it on the server.
    acl: bytes = b""


class Access(NamedTuple):
    """How to open a file."""

    read: bool = True
    write: bool = False
    truncate: bool = False
    # The file will probably be written only with `File.append`.
    append: bool = False
    # Ask for a lease under this key, which all opens of one file share, or for none if it is 0. If
    # the open fails with EINVAL, the caller tries once more without a lease.
    lease_key: int = 0
    # Also read this many bytes from the start of the file, in the same round trip if possible.
    head: int = 0
    # No program has asked for this open yet. It needs no durable handle, and must not wait for
    # another client.
    speculative: bool = False
    # With `truncate`, the file that is meant. If another file has the name it is opened all the
    # same, so that the caller sees its attributes, but it is not truncated.
    expected: Attr | None = None
    # Another path may lead to this file, whatever its link count says. A back end that defers
    # changes by path must stop doing so for this file.
    may_be_aliased: bool = False
    # When opening for writing, the folder that holds the file. The journal uses it to find the file
    # again if that folder is moved.
    folder: Attr | None = None
    # For `create`: which of O_EXCL and O_TRUNC the program gave. A back end that makes the file
    # later needs them to decide what to do if the name is taken by then.
    create_flags: int = os.O_EXCL
    # When opening for reading, the attributes that the server has shown for this path within
    # `actimeo`. A disk cache that has this version of the file may open it without a request.
    known: Attr | None = None


class CacheTerms(NamedTuple):
    """What a disk cache has to know of the server that holds a folder."""

    # False if the share forbids offline copies.
    is_allowed: bool = True
    # The server's clock in nanoseconds since the Unix epoch, or None if it does not tell the time.
    server_time: int | None = None


class CachedFolder(NamedTuple):
    """A folder whose listing a disk cache has, by its path from the folder that was asked about."""

    path: Path
    # As its parent's listing showed it then, or None for the folder that was asked about.
    attr: Attr | None


class Snapshot(NamedTuple):
    """An earlier state of a folder, which the server has kept."""

    name: bytes
    # When it was taken, in seconds since the Unix epoch.
    taken: int
    # A read-only tree whose root is that folder. The folder may be missing in it.
    tree: "Backend"


class Range(NamedTuple):
    """A lock on the bytes from `start` up to, not including, `end`."""

    start: int
    end: int
    exclusive: bool


class LockLost(FsError):
    """A lock that was held has been lost while it was being converted.

    A protocol that cannot change a lock's kind in one step has to unlock first, and another client
    can get in between.
    """

    def __init__(self) -> None:
        super().__init__(errno.EAGAIN, "another client took a lock while it was being converted")


class MaybeMade(FsError):
    """The reply to a create was lost. The name exists now, but we cannot tell who made it."""

    def __init__(self) -> None:
        super().__init__(errno.EIO, "the connection broke while a name was being made")


@dataclass
class Capabilities:
    """What a back end can do, and how its server behaves.

    Each field means only what its comment says, and must not be used as a sign of a particular
    protocol. A call that a back end cannot do at all needs no field, and fails with its errno.

    With `bg` they change once, when the server is first met. So read a field when it is needed.
    """

    # The server stores permissions. If it does not, chmod and chown succeed, and at most set or
    # clear "read-only".
    modes: bool = False
    # The server may ignore case, and take the name `A` for the file `a`.
    folds_case: bool = False
    # The server may refuse a name as though it did not exist, as Samba's `veto files` does.
    vetoes_names: bool = False
    # An open file can be unlinked: it stays usable, and its name is free at once. If not, the file
    # system silly-renames it within its folder, and deletes it after its last close.
    unlinks_open_files: bool = False
    # An open handle can make another client's request fail, unless it has a lease.
    opens_block_others: bool = False
    # Another client may have writes that the server has not seen. An open of the file brings them
    # in, and a `stat` does not.
    others_hold_writes_back: bool = False
    # While a file is open, an edit on the server's own disk does not move the times that the server
    # reports for it. Equal attributes then do not prove equal content.
    times_freeze: bool = False
    # Walking to a file or reading it may have side effects, as with Plan 9's synthetic files. So
    # `prefetch=auto` prefetches nothing.
    side_effects: bool = False
    # The server cannot move a name to another folder. Such a rename copies a file, which changes
    # its id, and is not possible for a folder.
    moves_by_copy: bool = False
    # Tells whether the server is sure to accept a name, and to store it exactly as it is given.
    is_plain_name: Callable[[bytes], bool] = lambda name: True
    # Times that are set are rounded down to a multiple of this many nanoseconds.
    time_granularity: int = 1
    # The server has byte-range locks, so `File.set_locks` and its companions work.
    locks: bool = False
    # The server refuses I/O that conflicts with a lock on another handle, with EACCES.
    mandatory_locks: bool = False
    xattrs: bool = False
    # The names that match `WINDOWS_XATTR` show and change a file's ACL and its attributes.
    windows_xattrs: bool = False
    # `Backend.symlink` is sure to be supported. If this is False, it may still work.
    symlinks: bool = False
    # `File.copy_from` is worth trying.
    copies: bool = False
    # `File.map_data`, `File.punch` and `File.reserve` are worth trying.
    holes: bool = False
    # Converts `Attr.born` to nanoseconds since the Unix epoch. None if there are no birth times.
    birth_of: Callable[[Attr], int | None] | None = None
    # A change may return before the server has seen it, and so before the server could refuse it.
    defers_changes: bool = False
    # The server acts as the user who made each request, and not as the mount's login.
    acts_as_caller: bool = False
    # `put` fills a file under its `via` name where it can, so that no other client meets it half
    # made. After a failure, that name may be left behind.
    puts_via_temporary_name: bool = False
    # The number of consecutive round trips that it takes to open a file and read its first bytes,
    # and to list a small folder. The prefetcher looks further ahead if they are high.
    trips_to_open: int = 1
    trips_to_list: int = 1
    # Tells whether a file with these attributes can probably be opened and read without a request.
    # None means that there is no disk cache, and so no point in the calls with `cached` in their
    # names.
    is_cached: Callable[[Path, Attr], bool] | None = None

    def __post_init__(self) -> None:
        self._derived: list[tuple[Capabilities, dict[str, Any]]] = []

    def derive(self, **changes: Any) -> "Capabilities":
        """Return a wrapper's capabilities, which follow these in all but `changes`."""
        self._derived.append((derived := replace(self, **changes), changes))
        return derived

    def become(self, actual: "Capabilities") -> None:
        for each in fields(self):
            setattr(self, each.name, getattr(actual, each.name))
        for derived, changes in self._derived:
            derived.become(replace(actual, **changes))


@dataclass(frozen=True)
class LinkStatus:
    """The state of the connection, for `smbfuse status`. It must hold no secret."""

    server: str
    connected: bool
    dialect: str = ""
    user: str = ""
    # The names of the algorithms in use, or None where the feature is off.
    signing: str | None = None
    encryption: str | None = None
    channels: int = 1
    round_trip_seconds: float | None = None
    # The number of messages sent. A compound counts as one.
    requests: int = 0
    reconnects: int = 0
    last_error: str | None = None
    # The number of saves that could not keep the file's ACL, and what happened in the last.
    acl_failures: int = 0
    last_acl_failure: str | None = None


class Notices(Protocol):
    """The callbacks by which a back end tells the file system what it has not asked about."""

    async def lease_broken(self, lease_key: int) -> None:
        """Report that another client wants a leased file, so that unsent writes go out first.

        The callback may write to and close the files that have this key. So call it from a task of
        its own, with `File.leased` already false. When it returns, acknowledge the break if a
        handle is still open.
        """

    def reconnected(self) -> None:
        """Report a new connection. All leases are void, and anything may have changed."""


def _unsupported() -> FsError:
    return FsError(errno.EOPNOTSUPP)


class File(ABC):
    """A file that is open on the server.

    It stays the same file, whatever other clients do to its name. After a reconnect the back end
    reopens it. If that fails, or the file cannot be shown to be the same one, its calls fail with
    ESTALE. If locks on it did not survive, they fail with EIO. `close` always works.
    """

    # The best size for one `read` or `write`. Larger ones work too.
    io_size: int = 1 << 20
    # We hold a lease: no other client has the file open, or can open it before
    # `Notices.lease_broken` has run.
    leased: bool = False
    # The server does not break this file's lease for the rename of a folder above it, and that
    # rename fails for as long as the file is open. So it should not be kept open without need.
    blocks_folder_renames: bool = False
    # This is a synthetic file, such as a console or an event queue. Each `read` and `write` is one
    # request, is never repeated, may block for ever, and may come back short. The flag turns false
    # if the file proves to be an ordinary one.
    stream: bool = False
    # Writes go to the local journal, so there is no point in holding them back or splitting them.
    is_near: bool = False
    # A lease was refused, which shows that another client had the file open when we opened it.
    is_shared: bool = False
    # The file was opened from the disk cache, and the server has yet to be asked about it.
    is_from_cache: bool = False

    async def await_connection(self) -> None:
        """Wait until a request for this file could be sent. See `Backend.await_connection`."""
        return

    @abstractmethod
    async def read(self, offset: int, size: int) -> Buffer:
        """Return `size` bytes. Fewer mean the end of the file, unless this is a stream."""

    async def read_cached(self, offset: int, size: int, known: Attr) -> Buffer | None:
        """Return exactly this range of the version `known` from a disk cache, or else None.

        It is apart from `read` so that a hit is not taken for a measurement of the link.
        """
        return None

    @abstractmethod
    async def write(self, offset: int, data: Buffer) -> int:
        """Return the count once the server has the data. Only a stream may take less than all."""

    async def write_last(self, offset: int, data: Buffer, changes: Changes) -> None:
        """Write, and then set the times or the mode, in as few round trips as possible."""
        await self.write(offset, data)
        await self.change(changes)

    @abstractmethod
    async def append(self, data: Buffer) -> int | None:
        """Write at the end of the file as the server has it, and return the new end if known.

        The data is never appended twice. If that cannot be ruled out after a lost reply, the call
        fails with EIO. The caller makes only one such call at a time.
        """

    @abstractmethod
    async def stat(self) -> Attr:
        """Ask the server for the attributes of this very file, whatever has become of its name."""

    @abstractmethod
    async def change(self, changes: Changes) -> Attr:
        """Set attributes, and return the result. The file must be open for writing.

        A time that is set here must outlast `close`, unless a later write moves it.
        """

    @abstractmethod
    async def sync(self) -> None:
        """Return once the server has flushed the file to its disk."""

    @abstractmethod
    async def close(self) -> Attr | None:
        """Close the file and drop its locks, without waiting for a server that is gone.

        Return the final attributes if they come at no extra cost.
        """

    def close_now(self) -> bool:
        """Close the file if that needs no waiting. If this returns False, it is still open."""
        return False

    def close_soon(self, on_closed: Callable[[], None]) -> bool:
        """Begin to close the file without the cost of a task, or return False and do nothing.

        `on_closed` is called when the close is over, and never before this method has returned.
        """
        return False

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        """Make the server hold exactly the locks in `wanted`, which are sorted and disjoint.

        A byte that stays locked is never unlocked in between, or the call raises `LockLost` if
        another client took it. On a conflict nothing changes and the call fails with EAGAIN. The
        caller makes only one such call at a time.
        """
        raise _unsupported()

    def attr_at_lock(self) -> Attr | None:
        """Return the attributes from just after the last `set_locks`, if its reply had them."""
        return None

    async def find_conflict(self, wanted: Range) -> Range | None:
        """Return another client's lock that is in the way of `wanted`, or None.

        If the server does not say which lock it is, return `wanted` itself. This never runs at the
        same time as `set_locks`.
        """
        raise _unsupported()

    async def await_lock(self, wanted: Range) -> None:
        """Wait until `wanted` is worth trying again, either on the server or by pausing.

        This may run at the same time as `set_locks`. It may leave `wanted` held, since a call of
        `set_locks` always follows.
        """
        raise _unsupported()

    async def copy_from(self, source: "File", source_offset: int, offset: int, size: int) -> int:
        """Have the server copy a range, and return the count. That may be less than `size`, and is
        0 at the end of `source`."""
        raise _unsupported()

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        """Find out where the file has data, from `offset` on.

        With `may_mark`, the back end may mark the file as sparse, if the server reports holes only
        in such files.
        """
        raise _unsupported()

    async def punch(self, offset: int, size: int) -> None:
        """Turn a range into zeros that take no space. The length of the file stays."""
        raise _unsupported()

    async def reserve(self, offset: int, size: int, keep_size: bool) -> None:
        """Allocate space for a range. This succeeds only if the server has really set it aside."""
        raise _unsupported()


class Opened(NamedTuple):
    """The result of an open: the file, and its attributes after any truncation."""

    file: File
    attr: Attr
    # The first `Access.head` bytes, short only at the end of the file, or empty if a disk cache has
    # them. None if they could not be read, which does not fail the open.
    head: Buffer | None = None


async def flush_if_possible(flush: Callable[[], Awaitable[None]]) -> None:
    """Run `flush`, but succeed if the server has no way to flush or does not let us."""
    try:
        await flush()
    except FsError as error:
        if error.code not in CANNOT_FLUSH:
            raise


async def fill_and_close(file: File, data: Buffer, changes: Changes) -> Attr:
    """Do the steps of `Backend.put` that follow the create, and return the final attributes."""
    try:
        if data:
            await file.write(0, data)
        attr = await file.change(changes)
        await flush_if_possible(file.sync)
    finally:
        final = await file.close()
    return attr if final is None else final._replace(nlink=attr.nlink)


class Claim(Protocol):
    """Something that is held on the server until it is closed. See `Backend.claim`."""

    async def close(self) -> object: ...


class Backend(ABC):
    """A tree of files on a server. No call follows a symlink in the last name of a path.

    The methods that are not abstract are optional. Their defaults either do the work with other
    methods, or give the answer of a server that lacks the feature.
    """

    capabilities: Capabilities

    @abstractmethod
    def status(self) -> LinkStatus:
        """Describe the connection, without asking the server anything."""

    async def await_connection(self, path: Path) -> None:
        """Wait, as any request would, until a request for `path` could be sent.

        The file system calls this before it commits to a change, so that a program can still be
        interrupted while the server is away.
        """
        return

    async def watch_changes(self, hint: Callable[[Path | None], None]) -> None:
        """Pass on the server's change notifications, until cancelled.

        Call `hint` with each folder in which something has changed, or with None if that may be any
        folder. Return, or fail, if the server sends no notifications.
        """
        return

    async def server_id(self) -> str | None:
        """Return what the server calls itself or its volume, or "" if it does not say.

        The journal uses it to make sure that it flushes to the tree that it was written for. None
        means that the tree cannot be recognized, because several servers may hold its root or
        because its ids do not last.
        """
        return ""

    async def cache_terms(self, folder: Path) -> CacheTerms:
        """Say whether and how a disk cache may store this folder's files. It sends no request."""
        return CacheTerms()

    async def cached_folders(
        self, path: Path, max_folders: int, max_entries: int
    ) -> Sequence[CachedFolder]:
        """Return the folders at and beneath `path` whose listings a disk cache has, parents first.

        This is how the tree once was, and is only a hint of what to list.
        """
        return ()

    @abstractmethod
    async def stat(self, path: Path) -> Attr: ...

    async def lookup(self, path: Path) -> Entry:
        """Like `stat`, but also return the last name as the server stores it. A back end whose
        server folds case has to override this."""
        return Entry(path[-1], await self.stat(path))

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        """Look for a name under all of its spellings, more cheaply than by listing the folder.

        The result has every entry that matches, and may have others. None means that only a listing
        can tell.
        """
        return None

    @abstractmethod
    async def list(self, path: Path) -> Sequence[Entry]:
        """Return all the entries of a folder.

        The caller drops `.`, `..`, duplicates and illegal names. If the first entry is `.`, the
        caller uses it to check that this is still the folder that it meant, which saves a request.
        If that entry has `is_guess`, only its id is used.
        """

    @abstractmethod
    async def open(self, path: Path, access: Access) -> Opened:
        """Open an existing file."""

    @abstractmethod
    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        """Make a file and open it. Fail with EEXIST if the name exists, even in another case on a
        server that folds case."""

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        """Create, write, change, sync and close a file, in as few round trips as possible.

        If `via` is not empty, the back end may use it as a temporary name in the same folder. After
        any failure but EEXIST, the file may exist under either name with a part of `data`.
        """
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
        """Rename a file or a folder. It may be open, or have open files beneath it.

        Without `replace`, an existing target gives EEXIST, although a change of case such as `a` to
        `A` works. With it, a file replaces a file and a folder replaces an empty folder, and a
        failure loses neither. `expected` describes the source, and `replaced` the target.

        Return None, unless the file had to be copied (`Capabilities.moves_by_copy`). Then return
        the attributes of the copy, which has a new id. Open `File`s go on in the copy.
        """

    @abstractmethod
    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        """Set attributes by path, and return the result."""

    @abstractmethod
    async def space(self, path: Path) -> Space:
        """Return the size and the free space of the volume that holds `path`."""

    async def sync_folder(self, path: Path) -> None:
        """Make the changes to a folder's names durable, where the protocol has a way to."""
        return

    async def discard(self, path: Path, last_path: Path) -> None:
        """Unlink a silly-renamed file. A server with a recycle bin should keep it as `last_path`,
        since nobody would find it there under its hidden name."""
        await self.unlink(path)

    async def has_cached(self, path: Path, attr: Attr) -> bool:
        """Return whether a disk cache has all of this version of a file. It sends no request."""
        return False

    async def details(self, path: Path) -> dict[str, Any]:
        """Return what else the protocol knows of a file, under the keys of `smbfuse info`."""
        return {}

    async def snapshots(self, folder: Path) -> Sequence[Snapshot]:
        """Return the snapshots of the volume that holds `folder`, oldest first."""
        raise _unsupported()

    async def may_read(self, path: Path) -> bool:
        """Return False if the server would refuse to read or list it, and True if unsure."""
        return True

    async def may_write(self, path: Path) -> bool:
        """Return False if the server says that it would refuse a write, and True if unsure."""
        return True

    async def may_remove(self, path: Path) -> bool:
        """Return True only if the server says that we may remove this file, and add another to its
        folder."""
        return False

    async def claim(self, folder: Path) -> Claim | None:
        """Show other mounts that the silly-renamed files in `folder` are in use.

        They would otherwise take them for orphans, and delete them in order to remove the folder.
        The claim lasts until it is closed or this mount dies. Return None where there is no way to
        do this, or no need.
        """
        return None

    async def is_claimed(self, folder: Path) -> bool:
        """Return whether another mount holds a `claim` on the folder."""
        return False

    async def readlink(self, path: Path) -> bytes:
        raise FsError(errno.EINVAL)

    async def readlink_cached(self, path: Path, known: Expected) -> bytes:
        """Like `readlink`, for a link that the server has shown as `known` within `actimeo`."""
        return await self.readlink(path)

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        raise _unsupported()

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        """Make a hard link at `path`. `expected` describes the file at `existing`."""
        raise FsError(errno.EPERM)

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        """Make a FIFO, a socket or a device."""
        raise FsError(errno.EPERM)

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        """Return an extended attribute, or fail with ENODATA.

        All names begin with `user.`, but for `Capabilities.windows_xattrs`.
        """
        raise _unsupported()

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        raise _unsupported()

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        raise _unsupported()

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        raise _unsupported()
