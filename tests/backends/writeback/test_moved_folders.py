"""Another client moves or removes a folder in which we have changes."""

import os
import shutil

import pytest

from tests.support.checks import contents, sh
from tests.support.processes import stop
from tests.support.programs import Program
from tests.support.sites import Site
from tests.support.tripwire import Tripwire, at_each_step, await_step

WRITES = {
    "append": ("os.O_WRONLY | os.O_APPEND", "os.write(f, b'+')", b"first+"),
    "in place": ("os.O_RDWR", "os.write(f, b'F')", b"First"),
    "cut": ("os.O_RDWR", "os.ftruncate(f, 0); os.write(f, b'new')", b"new"),
}
MOVES = {
    "renamed": ("a/d", "a/e", "a/e"),
    "moved": ("a/d", "x/y/d", "x/y/d"),
    "parent": ("a", "b", "b/d"),
}


@pytest.fixture
def tree(desk):
    for folder in ("a/d", "x/y"):
        (desk.top / folder).mkdir(parents=True)
    desk.given(**{"a/d/log": b"first"})


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("write", WRITES)
def test_an_open_file_follows_its_folder(desk, tree, program, write, move):
    flags, code, outcome = WRITES[write]
    source, target, folder = MOVES[move]
    program.run(f"f = os.open('a/d/log', {flags})")
    (desk.disk / source).rename(desk.disk / target)
    program.run(f"{code}; os.fsync(f)")
    assert contents(desk.disk / folder) == {"log": outcome}
    assert desk.mount.sync() == [] and not (desk.disk / source).exists()


def test_a_closed_file_follows_its_folder_and_not_a_new_one_of_that_name(desk, tree, between):
    def theirs():
        (desk.disk / "a/d").rename(desk.disk / "a/old")
        (desk.disk / "a/d").mkdir()
        (desk.disk / "a/d/log").write_bytes(b"theirs")

    assert between("with open('a/d/log', 'r+b') as f: f.write(b'F')", theirs) == []
    assert contents(desk.disk / "a") == {"old": {"log": b"First"}, "d": {"log": b"theirs"}}


@pytest.mark.parametrize("write, copy", [("append", b"+"), ("in place", b"F")])
def test_a_write_in_a_removed_folder_is_kept_in_a_new_one(desk, tree, program, write, copy):
    flags, code, _ = WRITES[write]
    program.run(f"f = os.open('a/d/log', {flags})")
    shutil.rmtree(desk.disk / "a")
    program.run(f"{code}; os.fsync(f)")
    assert list(contents(desk.disk / "a/d").values()) == [copy]
    assert all("another client" in line for line in desk.mount.sync())


@pytest.mark.parametrize("size", [4, 300_000])
def test_no_temporary_file_stays_in_a_folder_that_is_renamed(desk, program, size):
    def attempt(number):
        (desk.top / f"{number}/d").mkdir(parents=True)
        desk.given()
        disk = desk.disk / f"{number}"
        with desk.wire.trap("hold request", number) as trap:
            program.run(f"write('{number}/d/f', b'x' * {size})")
            await_step(trap, desk.mount)
            (disk / "d").rename(disk / "e")
        assert all("another client" in line for line in desk.mount.sync())
        files = [path for path in disk.rglob("*") if path.is_file()]
        assert {(path.name, os.path.getsize(path)) for path in files} == {("f", size)}
        return trap.sprung.is_set()

    at_each_step(attempt)


def test_a_backup_made_of_hard_links_is_not_taken_for_the_moved_folder(desk, tree, between):
    def theirs():
        sh("cp -al a/d backup; echo theirs >t; mv t a/d/log", desk.disk)

    assert between("write('a/d/log', b'ours')", theirs)
    assert contents(desk.disk / "backup") == {"log": b"first"}
    assert sorted(contents(desk.disk / "a/d").values()) == [b"ours", b"theirs\n"]


def test_a_folder_that_moves_while_a_small_file_is_sent_keeps_no_temporary_file(desk, program):
    def attempt(step):
        program.run(f"os.mkdir('d{step}')")
        desk.given(**{f"d{step}/old": b""})
        with desk.wire.trap("hold request", step) as trap:
            program.run(f"write('d{step}/f', b'ours')")
            await_step(trap, desk.mount)
            (desk.disk / f"d{step}").rename(desk.disk / f"e{step}")
        desk.mount.sync()
        assert list(desk.disk.rglob(".smbfuse-*")) == []
        assert {path.read_bytes() for path in desk.disk.glob(f"?{step}/f")} == {b"ours"}
        return trap.sprung.is_set()

    at_each_step(attempt)


def test_a_swap_that_a_kill_cut_off_follows_its_folder(desk, program):
    (desk.top / "d").mkdir()
    desk.given(**{"d/f": b"first", "d/g": b"second"})
    with desk.wire.trap("hold reply") as trap:
        program.enter(desk.top / "d").run(
            "os.rename('f', 't'); os.rename('g', 'f'); os.rename('t', 'g')"
        )
        assert trap.sprung.wait(20)
        stop(desk.mount.process)
    assert list(desk.disk.glob("d/smbfuse-old-*"))
    (desk.disk / "d").rename(desk.disk / "e")
    desk.mount.kill_and_remount()
    assert desk.mount.sync()
    assert list(desk.disk.rglob("smbfuse-old-*")) == []
    assert sorted(path.read_bytes() for path in desk.disk.glob("*/*")) == [b"first", b"second"]


def test_a_kill_leaves_no_temporary_file_in_a_folder_that_is_moved_and_made_again(desk):
    def attempt(step):
        top, disk = desk.top / f"{step}", desk.disk / f"{step}"
        (top / "d").mkdir(parents=True)
        desk.given(**{f"{step}/d/f": b"first"})
        with Program() as program, desk.wire.trap("hold reply", step) as trap:
            program.enter(top).run("write('d/t', b'ours'); os.rename('d/t', 'd/f')")
            await_step(trap, desk.mount)
            stop(desk.mount.process)
        (disk / "d").rename(disk / "e")
        (disk / "d").mkdir()
        (disk / "d/f").write_bytes(b"theirs")
        desk.mount.kill_and_remount()
        desk.mount.sync()
        assert list(disk.rglob(".smbfuse-part-*")) == []
        return trap.sprung.is_set()

    at_each_step(attempt)


def test_a_lost_reply_leaves_no_temporary_file_in_a_folder_that_moves_on_smb1():
    with Site("smb1") as site, Program() as program:
        wire = site.enter_context(Tripwire(site))
        mount = site.mount("writeback", "actimeo=60", "hard", "prefetch=off", relay=wire)
        (mount.path / "top/d").mkdir(parents=True)
        (mount.path / "top/d/f").write_bytes(b"old")
        assert mount.sync() == []
        disk = site.disk / "top"
        with wire.trap("lose reply", meanwhile=lambda: (disk / "d").rename(disk / "e")) as trap:
            program.enter(mount.path / "top").run("write('d/t', b'new'); os.rename('d/t', 'd/f')")
            assert trap.sprung.wait(20)
        mount.sync()
        assert list(disk.rglob(".smbfuse-part-*")) == []
