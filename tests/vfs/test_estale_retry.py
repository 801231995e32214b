"""The kernel tries an open a second time after ESTALE, and never a third."""

import errno
import os

import pytest
import trio

from smbfuse.vfs.backend import FsError


def save(path, data):
    (draft := path.with_name("draft")).write_bytes(data)
    # The old file stays, so that the new one cannot get its id.
    os.link(path, path.with_name(f"before {data}"))
    draft.rename(path)


@pytest.fixture
def refused(start, tmp_path):
    """Gives a program whose first try to open `f` has just failed."""

    async def refused(flags, is_known):
        (tmp_path / "f").write_bytes(b"first")
        program = await start()
        node = await program.find("f")
        save(tmp_path / "f", b"second")
        if is_known:
            await program.system.revalidator.check_name(node)
        with pytest.raises(FsError) as caught:
            await program.system.open(node, flags)
        assert caught.value.code == errno.ESTALE
        return program

    return refused


@pytest.mark.parametrize("is_known", [False, True])
async def test_a_save_before_the_second_open_does_not_fail_it(refused, tmp_path, is_known):
    program = await refused(os.O_RDONLY, is_known)
    await program.find("f")
    node = await program.find("f")
    save(tmp_path / "f", b"third")
    opened = await program.system.open(node, os.O_RDONLY)
    assert await opened.read(0, 10) == b"second"


async def test_only_the_open_truncates(refused, tmp_path):
    program = await refused(flags := os.O_WRONLY | os.O_TRUNC, True)
    node = await program.find("f")
    assert (tmp_path / "f").read_bytes() == b"second"
    await program.system.open(node, flags)
    assert (tmp_path / "f").read_bytes() == b""


async def test_a_handle_that_no_open_takes_is_closed(autojump_clock, refused):
    program = await refused(os.O_RDONLY, True)
    await program.find("f")
    assert program.system.statistics().open_handles == 1
    await trio.sleep(10)
    assert program.system.statistics().open_handles == 0
