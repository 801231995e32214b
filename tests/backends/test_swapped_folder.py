"""A repeat beside a change on the server that no relay can time."""

import errno
from types import SimpleNamespace

import pytest

from smbfuse.backends.ninep.base import NinepBackend
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.mutations import CreateAttempt
from smbfuse.smb.fscc import DIRECTORY, FileInfo
from smbfuse.vfs.backend import FsError, Owner

NOW = 134_000_000_000_000_000
FOLDER, MADE = (b"out",), (b"out", b"made")


def info(file_id, attributes=0):
    return FileInfo(NOW, NOW, NOW, NOW, 0, 0, attributes, file_id)


@pytest.mark.parametrize("answers_before_swap", range(3))
async def test_a_name_is_not_made_again_in_its_folders_successor(answers_before_swap):
    before = {FOLDER: info(1, DIRECTORY), MADE: info(2)}
    after = {FOLDER: info(3, DIRECTORY)}
    disks = iter([before] * answers_before_swap)

    async def find(_, path):
        return next(disks, after).get(path)

    async def find_folder(tree, path):
        return to_attr(await find(tree, path))

    share = SimpleNamespace(find=find, find_folder=find_folder, server_time=lambda: NOW)
    attempt = CreateAttempt(share, MADE, Owner(0, 0, to_attr(before[FOLDER])))
    await attempt.begin(None)
    with pytest.raises(FsError) as refusal:
        await attempt.begin(None)
    assert refusal.value.code == errno.EIO


@pytest.mark.parametrize("answers_before_swap", range(3))
async def test_nor_is_it_on_9p(answers_before_swap):
    before = {FOLDER: to_attr(info(1, DIRECTORY)), MADE: to_attr(info(2))}
    after = {FOLDER: to_attr(info(3, DIRECTORY))}
    disks = iter([before] * answers_before_swap)

    async def attr_at(_, path):
        return next(disks, after).get(path)

    async def has(path):
        return path in next(disks, after)

    backend, session = SimpleNamespace(attr_at=attr_at), SimpleNamespace(has=has)
    with pytest.raises(FsError) as refusal:
        await NinepBackend._check_unmade(backend, session, MADE, Owner(0, 0, before[FOLDER]))
    assert refusal.value.code == errno.EIO
