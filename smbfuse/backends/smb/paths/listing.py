"""Lists folders, finds the stored spelling of a name, and tells symlinks from files.

A small folder takes one round trip: its compound asks for a page, and then for one more entry, to
learn whether that page was all. A lookup also has to return the name as it is stored, because the
server ignores case, and the file system must not take `a` and `A` for two files.
"""

import contextlib
import errno
import stat

from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.smb.common import mfsymlink
from smbfuse.backends.smb.common.attributes import COSTLY
from smbfuse.backends.smb.common.backend import MAX_LISTING_NAME_BYTES
from smbfuse.backends.smb.common.errors import errno_of
from smbfuse.backends.smb.connection.share import CLOSE, QUERY_ALL, Share, opened_info
from smbfuse.backends.tasks import plain_nursery
from smbfuse.smb import create, fscc, fsctl, messages, posix
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, SmbRequest, to_wire
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import MAX_LISTING_ENTRIES, MAX_NAME_LENGTH, FsError, Path
from smbfuse.vfs.caseless import caseless

Listed = tuple[bytes, FileInfo]

# The first page holds about a thousand entries.
_FIRST_PAGE = 128 << 10
_LATER_PAGE = 1 << 20
# This many bytes hold any one entry.
_PROBE = 4096
_EVERYTHING = to_wire("*")
_LISTING = create.READ_DATA | create.READ_ATTRIBUTES
_ENDS = (Status.NO_MORE_FILES, Status.NO_SUCH_FILE)
_LINK_TAGS = (fsctl.TAG_SYMLINK, fsctl.TAG_LX_SYMLINK, fsctl.TAG_NFS)
# Deduplicated and offline files are reparse points too, but have one of these attributes.
_NO_LINK = fscc.SPARSE | COSTLY
_QUERY_NAME = messages.query_info(CHAINED, fscc.NORMALIZED_NAME, 4096)
_READ_LINK = messages.read(CHAINED, 0, mfsymlink.FILE_SIZE + 1)
GET_REPARSE = messages.ioctl(CHAINED, fsctl.GET_REPARSE_POINT, b"", fsctl.MAX_REPARSE_SIZE)


def _page(share: Share, path: Path, reply: Reply, info_class: int) -> list[Listed]:
    """Parse one page of a listing. An empty page marks the end."""
    if reply.status in _ENDS:
        return []
    output = messages.parse_query(reply.check().data)
    if info_class == posix.INFO_CLASS:
        found = posix.parse_directory(output)
        share.names.note_listed(path, [name for name, _ in found])
    else:
        found = fscc.parse_directory(output, info_class)
    to_local = share.names.to_local
    return [(to_local(name), info) for name, info in found]


async def _first_page(
    share: Share, tree: Tree, path: Path, pattern: bytes, *limits: int
) -> tuple[list[Listed], bool]:
    """Send a query for each of `limits` at once. Return the first page, and whether it is all."""
    while True:
        info_class = share.directory_class
        queries = [messages.query_directory(CHAINED, info_class, pattern, each) for each in limits]
        replies = await share.compound(
            tree, path, _LISTING, *queries, options=create.DIRECTORY_FILE
        )
        if errno_of(replies[1].status) != errno.EOPNOTSUPP or info_class != fscc.ID_FULL_DIRECTORY:
            page = _page(share, path, replies[1], info_class)
            return page, not page or replies[-2].status in _ENDS
        share.directory_class = fscc.FULL_DIRECTORY


async def list_folder(
    share: Share, tree: Tree, path: Path, pattern: bytes = _EVERYTHING
) -> list[Listed]:
    entries, complete = await _first_page(
        share, tree, path, pattern, tree.transact_size(_FIRST_PAGE), _PROBE
    )
    return entries if complete else await _list_large(share, tree, path, pattern)


async def _list_large(share: Share, tree: Tree, path: Path, pattern: bytes) -> list[Listed]:
    """List a folder from its start, page by page, on a handle that stays open."""
    info_class, limit = share.directory_class, tree.transact_size(_LATER_PAGE)
    opened, reply = await tree.call(
        (
            share.opening(tree, path, _LISTING, create.DIRECTORY_FILE),
            messages.query_directory(CHAINED, info_class, pattern, limit),
        )
    )
    handle = create.created_handle(opened.check().data)
    entries: list[Listed] = []
    openings: set[bytes] = set()
    name_bytes = 0
    try:
        while page := _page(share, path, reply, info_class):
            if page[0][0] in openings:
                raise ProtocolError("a listing that goes round in circles")
            openings.add(page[0][0])
            entries += page
            name_bytes += sum(len(name) for name, _ in page)
            if len(entries) > MAX_LISTING_ENTRIES or name_bytes > MAX_LISTING_NAME_BYTES:
                raise FsError(errno.EOVERFLOW, "the folder has more entries than can be listed")
            query = messages.query_directory(handle, info_class, pattern, limit)
            (reply,) = await tree.call((query,))
    finally:
        tree.post(messages.close(handle))
    return entries


async def is_empty(share: Share, tree: Tree, path: Path) -> bool:
    return all(name in (b".", b"..") for name, _ in await list_folder(share, tree, path))


async def entry_in_folder(share: Share, tree: Tree, path: Path) -> Listed:
    """Find a name by searching its folder for it. A mapped name holds no wildcard.

    An 8.3 alias finds the file that it would open, since no name in a folder equals another's alias
    (MS-FSA 2.1.5.1.1). The entry has the real name, by which callers can tell.
    """
    page, _ = await _first_page(share, tree, path[:-1], share.wire_path(path[-1:]), _PROBE)
    if not page:
        raise StatusError(Status.OBJECT_NAME_NOT_FOUND)
    return next((entry for entry in page if entry[0] == path[-1]), page[0])


def opens_as_link(attributes: int) -> bool:
    return attributes & (fscc.REPARSE_POINT | _NO_LINK) == fscc.REPARSE_POINT


async def compound_as_listed(
    share: Share,
    tree: Tree,
    path: Path,
    access: int,
    *requests: SmbRequest,
    guard: ReplayGuard | None = None,
) -> list[Reply]:
    """Like `Share.compound`, but on the file that a listing shows. `requests` may be sent twice.

    Samba 4.22 lists what a symlink or a DFS link on its disk leads to, yet opens the link itself
    when it is asked not to follow one. In that case the compound is sent again, following the link.
    """
    replies = await share.compound(tree, path, access, *requests, guard=guard)
    attributes = create.created_attributes(replies[0].data)
    if not (path and opens_as_link(attributes)) or share.settings.posix:
        return replies
    try:
        _, listed = await entry_in_folder(share, tree, path)
    except StatusError as error:
        if errno_of(error.status) == errno.ENOENT:
            raise
        return replies
    if listed.attributes & fscc.REPARSE_POINT and listed.reparse_tag != fsctl.TAG_DFS:
        return replies
    return await share.compound(tree, path, access, *requests, options=0, guard=guard)


async def describe(share: Share, tree: Tree, path: Path) -> FileInfo:
    opened, queried, _ = await compound_as_listed(
        share, tree, path, create.READ_ATTRIBUTES, QUERY_ALL
    )
    return opened_info(opened, queried)


async def look_up(share: Share, tree: Tree, path: Path) -> Listed:
    """Return the stored name and the attributes, in one round trip on any server.

    An SMB 3.1.1 server can name the file that it has opened. On others, the folder is searched at
    the same time.
    """
    if not (share.tells_names and tree.session.terms.dialect >= 0x0311):
        return await _look_up_in_folder(share, tree, path)
    opened, queried, named, _ = await compound_as_listed(
        share, tree, path, create.READ_ATTRIBUTES, QUERY_ALL, _QUERY_NAME
    )
    if not named.status:
        remote = fscc.parse_name(messages.parse_query(named.data)).rpartition("\\")[2]
        # Behind a link that the server follows, or an 8.3 alias, it reports another name
        # altogether.
        if remote.upper() == share.names.remote_path(path[-1:]).upper():
            return share.names.to_local(remote), opened_info(opened, queried)
    elif errno_of(named.status) in (errno.EOPNOTSUPP, errno.EINVAL):
        share.tells_names = False
    return await _look_up_in_folder(share, tree, path)


async def unmangled(share: Share, tree: Tree, path: Path) -> bytes:
    """Resolve the 8.3 alias by which Samba lists `aux.c`. That needs an open without `posix`."""
    name = share.wire_path(path, tree.dfs_root)
    opening = create.create(name, create.READ_ATTRIBUTES, create.OPEN_REPARSE_POINT)
    opened, named, _ = await tree.call((opening, _QUERY_NAME, CLOSE), repeatable=True)
    opened.check()
    remote = fscc.parse_name(messages.parse_query(named.check().data))
    return share.names.to_local(remote.rpartition("\\")[2])


async def stored_name(share: Share, tree: Tree, path: Path) -> bytes:
    """Return the real name behind a listed one that may be an alias, by opening the file."""
    if share.names.may_be_alias(path[-1]) and not share.settings.posix:
        with contextlib.suppress(StatusError, ProtocolError):
            _, queried, _ = await share.compound(tree, path, create.READ_ATTRIBUTES, QUERY_ALL)
            stored = fscc.parse_all_name(messages.parse_query(queried.check().data))
            return share.names.unaliased(path[-1], stored)
    return path[-1]


async def _look_up_in_folder(share: Share, tree: Tree, path: Path) -> Listed:
    name: bytes | None = path[-1]

    async def search() -> None:
        nonlocal name
        try:
            name, _ = await entry_in_folder(share, tree, path)
        except StatusError as error:
            # Any other refusal may come from a folder whose files can be opened, but not listed.
            if error.status == Status.OBJECT_NAME_NOT_FOUND:
                name = None

    async with plain_nursery() as nursery:
        nursery.start_soon(search)
        info = await describe(share, tree, path)
    if name is None:
        name = await _name_in_listing(share, tree, path, info)
    name = await stored_name(share, tree, (*path[:-1], name))
    return name if 0 < len(name) <= MAX_NAME_LENGTH else path[-1], info


async def _name_in_listing(share: Share, tree: Tree, path: Path, opened: FileInfo) -> bytes:
    """Find in a whole listing a name that can be opened, but that a search does not find.

    ksmbd opens `straße` for `strasse`, but its search ignores the case of ASCII letters only.
    """
    wanted = caseless(path[-1])
    names = [
        name
        for name, info in await list_folder(share, tree, path[:-1])
        if caseless(name) == wanted or (opened.file_id and info.file_id == opened.file_id)
    ]
    if not names and await _is_beneath_a_twin(share, tree, path):
        raise StatusError(Status.OBJECT_NAME_NOT_FOUND)
    return min(
        names, key=lambda name: (name != path[-1], caseless(name) != wanted), default=path[-1]
    )


async def _is_beneath_a_twin(share: Share, tree: Tree, path: Path) -> bool:
    """Whether a folder on the path has a sibling that differs only in case.

    ksmbd looks for a name that is missing from `Dir` in `dir` too, and so opens the wrong file.
    """
    for depth, folder in enumerate(path[:-1]):
        with contextlib.suppress(StatusError):
            listed = await list_folder(share, tree, path[:depth])
            if [caseless(name) for name, _ in listed].count(caseless(folder)) > 1:
                return True
    return False


def may_be_link(share: Share, info: FileInfo) -> bool:
    """Whether the file could be a symlink, as a reparse point or as an mfsymlink."""
    if info.unix is not None and not stat.S_ISREG(info.unix.mode):
        return stat.S_ISLNK(info.unix.mode)
    if info.attributes & fscc.REPARSE_POINT and info.reparse_tag in (0, *_LINK_TAGS):
        return True
    return (
        info.size == mfsymlink.FILE_SIZE
        and share.settings.mfsymlinks
        and not info.attributes & (fscc.DIRECTORY | COSTLY)
    )


async def reparse(share: Share, tree: Tree, path: Path) -> fsctl.Reparse:
    _, reply, _ = await share.compound(tree, path, create.READ_ATTRIBUTES, GET_REPARSE)
    return fsctl.parse_reparse(messages.parse_ioctl(reply.check().data))


async def link_target(share: Share, tree: Tree, path: Path, info: FileInfo) -> bytes | None:
    """Return a symlink's target, or None for any other file and for one that may not be read."""
    try:
        if info.attributes & fscc.REPARSE_POINT:
            target = (await reparse(share, tree, path)).target
            if target and b"\0" not in target:
                return target
        if may_be_link(share, info._replace(attributes=info.attributes & ~fscc.REPARSE_POINT)):
            # Windows fails a read that has to wait, unless it ends its compound.
            opening = share.opening(tree, path, create.READ_DATA, create.NON_DIRECTORY_FILE)
            opened, reply = await tree.call((opening, _READ_LINK), repeatable=True)
            tree.post(messages.close(create.created_handle(opened.check().data)))
            return mfsymlink.decode(messages.parse_read(reply.check().data, _READ_LINK.size))
    except (StatusError, FsError):
        pass
    return None
