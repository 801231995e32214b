"""Finds, punches and fills the holes of an open file, for lseek(2) and fallocate(2).

Taking data for a hole would make `cp` lose it, and claiming space that is not reserved would break
fallocate's promise. So whatever is in doubt here fails with EOPNOTSUPP.
"""

import errno
from collections.abc import Iterator

from smbfuse.backends.smb.common.attributes import STORED_ELSEWHERE
from smbfuse.backends.smb.connection.share import QUERY_ALL, opened_info
from smbfuse.backends.smb.files.durable import DurableOpen
from smbfuse.backends.smb.files.file_end import FileEnd
from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, SmbRequest
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import DataMap, FsError
from smbfuse.vfs.caller import is_abandoned

_LARGEST = 2**63 - 1
_ZEROS = 256 << 10
_LEAST_HOLES = 1 << 20
_SMALL_FOR_A_REASON = fscc.SPARSE | fscc.COMPRESSED
_MARK = messages.ioctl(CHAINED, fsctl.SET_SPARSE, b"\1", 0)


def _cannot(reason: str) -> FsError:
    return FsError(errno.EOPNOTSUPP, reason)


async def map_data(file: DurableOpen, offset: int, may_mark: bool) -> DataMap:
    """Ask where the file has data, from `offset` on.

    This opens the path anew, since our handle may lack the right to read, and since Samba answers
    by whether the file was sparse when the handle was opened.
    """
    wanted = fsctl.RANGE.pack(offset, _LARGEST - offset)

    async def ask(tree: Tree, rights: int, *first: SmbRequest) -> tuple[FileInfo, DataMap]:
        query = messages.ioctl(
            CHAINED, fsctl.QUERY_ALLOCATED_RANGES, wanted, tree.transact_size(64 << 10)
        )
        # The size comes first, so that what is appended meanwhile cannot pass for a hole.
        opened, queried, *_, listed, _ = await file.share.compound(
            tree, file.path, rights | create.READ_ATTRIBUTES, QUERY_ALL, *first, query,
            options=create.NON_DIRECTORY_FILE,
        )  # fmt: skip
        info, is_partial = opened_info(opened, queried), listed.status == Status.BUFFER_OVERFLOW
        if info.file_id != file.file_id or not info.file_id:
            raise _cannot("its name leads to another file")
        if (info.attributes | create.created_attributes(opened.data)) & STORED_ELSEWHERE:
            raise _cannot("the server keeps its data elsewhere")
        ranges = fsctl.parse_ranges(
            messages.parse_ioctl((listed if is_partial else listed.check()).data)
        )
        if is_partial and not (ranges and ranges[-1][1] > offset):
            raise _cannot("the server lists no part of its ranges")
        ranges = [(start, min(end, info.size)) for start, end in ranges if start < info.size]
        return info, DataMap(
            ranges, ranges[-1][1] if is_partial and ranges else info.size, info.size
        )

    async def request(tree: Tree) -> DataMap:
        try:
            info, found = await ask(tree, create.READ_DATA)
            is_thin = info.allocated <= min(info.size // 2, info.size - _LEAST_HOLES)
            is_denied = is_thin and found.ranges == [(offset, info.size)]
            if may_mark and is_denied and not info.attributes & _SMALL_FOR_A_REASON:
                # Samba reports no holes until the file has the attribute "sparse".
                _, found = await ask(tree, create.READ_DATA | create.WRITE_ATTRIBUTES, _MARK)
        except StatusError as error:
            raise _cannot(str(error)) from None
        return found

    return await file.share.call(request)


async def punch(tree: Tree, handle: bytes, offset: int, size: int) -> None:
    await tree.control(fsctl.SET_SPARSE, b"\1", 0, handle)
    await zero(tree, handle, offset, size)


async def zero(tree: Tree, handle: bytes, offset: int, size: int) -> None:
    await tree.control(fsctl.SET_ZERO_DATA, fsctl.RANGE.pack(offset, offset + size), 0, handle)


async def true_allocation(file: DurableOpen, tree: Tree) -> int:
    """Ask by path for the space in use. On a handle that asked for space, Samba shows it
    as given."""
    found = await file.share.find(tree, file.path)
    return found.allocated if found and found.file_id == file.file_id else 0


async def reserve_tail(
    file: DurableOpen, tree: Tree, handle: bytes, end: FileEnd, size: int
) -> bool:
    """Ask for space from the end of the file up to `size`, and return whether it was set aside.

    The caller must keep appends out, since asking for less than the file's length would cut it.
    """
    length, before = (await end.describe()).size, await true_allocation(file, tree)
    if size <= length or before >= size:
        return True
    await tree.ask(messages.set_info(handle, fscc.ALLOCATION, size.to_bytes(8, "little")))
    after = await true_allocation(file, tree)
    return after >= size or after - before >= size - length


async def holes(file: DurableOpen, start: int, end: int) -> list[tuple[int, int]]:
    """Return the holes between `start` and `end` that lie within the file's length."""
    found: list[tuple[int, int]] = []
    while start < end:
        known = await map_data(file, start, may_mark=True)
        end = min(end, known.size)
        found += _between(known, start, min(end, known.end))
        start = max(start, known.end)
    return found


def _between(known: DataMap, start: int, end: int) -> Iterator[tuple[int, int]]:
    for first, last in (*known.ranges, (end, end)):
        if start < min(first, end):
            yield start, min(first, end)
        start = max(start, last)


async def fill(file: DurableOpen, start: int, end: int) -> None:
    """Write zeros from `start` to `end`, most of them by a server-side copy of the first ones.

    This needs a lease, since it would otherwise overwrite what another client writes there.
    """
    at, can_copy = start, True
    while at < end:
        if not file.leased or is_abandoned():
            raise _cannot("the server reserves no space, and the file is not ours alone")
        with file.keeping_lease():
            if at == start or not can_copy:
                at += await file.write(at, bytes(min(end - at, _ZEROS)))
                continue
            try:
                count = await file.copy_from(file, start, at, min(at - start, end - at))
            except FsError as error:
                if error.code not in (errno.EOPNOTSUPP, errno.EACCES):
                    raise
                count = 0
            at, can_copy = at + count, bool(count)
