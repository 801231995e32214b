"""Recognizing a new file after a reconnect, in races that a real server shows too rarely."""

import stat

import pytest

from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.backends.smb.common.attributes import CreationTimes
from smbfuse.smb.fscc import FileInfo
from smbfuse.vfs.backend import Attr

NOW = 133_000_000_000_000_000
# Samba makes up the creation time of this file.
NEW_FILE = FileInfo(NOW, NOW, NOW, NOW, 0, 0, 0x20, 7, 1)


@pytest.mark.parametrize(("found", "is_ours"), [(b"ours", True), (b"else", False)])
async def test_a_write_in_the_clock_tick_of_the_create(found, is_ours):
    empty = Attr(stat.S_IFREG, 0, NOW, NOW, NOW, file_id=7, born=NOW, born_may_move=True)
    check = IdentityCheck(empty, is_writer=True)
    with check.writing(0, b"ours"):
        pass

    async def read(offset, size):
        return found[offset : offset + size]

    assert await check.is_same_file((b"f",), empty._replace(size=4), Probes(read)) == is_ours


@pytest.mark.parametrize("has_worked", [False, True])
def test_creation_times_are_given_up_only_where_none_was_ever_stored(has_worked):
    times = CreationTimes()
    wanted = times.to_store(NEW_FILE)
    if has_worked:
        times.note_outcome(wanted, NEW_FILE._replace(created=wanted))
    times.note_outcome(wanted, NEW_FILE)
    assert times.to_store(NEW_FILE) == (wanted if has_worked else None)
