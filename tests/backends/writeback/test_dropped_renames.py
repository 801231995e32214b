"""A rename is dropped if another client has removed its file. Our writes to that file are not."""

import pytest

from tests.support.tripwire import CHANGE, OTHER

_OLD = b"what the file held before\n"


@pytest.mark.parametrize("flags", ["os.O_APPEND", "0"])
def test_a_write_made_while_the_rename_is_on_its_way_is_kept(desk, program, flags):
    desk.given(a=_OLD)
    program.run(f"file = os.open('a', os.O_WRONLY | {flags})")
    with desk.wire.trap("hold request", effects=(CHANGE, OTHER)) as trap:
        program.run("os.rename('a', 'b')")
        assert trap.sprung.wait(30)
        program.run("os.write(file, b'ours')")
        (desk.disk / "a").unlink()
    program.run("os.close(file)")
    assert desk.mount.sync()
    assert [path.read_bytes() for path in desk.disk.iterdir()] == [b"ours"]


def test_writes_to_two_files_that_swap_their_names_are_kept(desk, between):
    desk.given(a=_OLD, b=_OLD)
    ours = """
for name in "ab":
    file = os.open(name, os.O_WRONLY | os.O_APPEND)
    os.write(file, b"ours in " + name.encode())
    os.close(file)
os.rename("a", "t"); os.rename("b", "a"); os.rename("t", "b")"""
    assert between(ours, lambda: [(desk.disk / name).unlink() for name in "ab"])
    assert sorted(path.read_bytes() for path in desk.disk.iterdir()) == [b"ours in a", b"ours in b"]


@pytest.mark.parametrize("flags", ["os.O_APPEND", "0"])
def test_a_part_of_a_file_that_they_removed_replaces_nothing(desk, between, flags):
    desk.given(source=_OLD, target=b"whole")
    ours = f"""
file = os.open("source", os.O_WRONLY | {flags})
os.write(file, b"ours")
os.close(file)
os.rename("source", "target")"""
    assert between(ours, (desk.disk / "source").unlink)
    assert (desk.disk / "target").read_bytes() == b"whole"
    assert desk.conflict_copies() == [b"ours"]
