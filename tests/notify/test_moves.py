"""The order in which moves are told, and the calls by which the kernel is made to tell them."""

import ctypes
import importlib
import os
import types

import pytest

from smbfuse.fuse import page_dropper
from smbfuse.fuse.notify import injector_process
from smbfuse.vfs.watching.emitter import FolderDifference, _pairs
from smbfuse.vfs.watching.snapshot import EntryState, differences


class Folder:
    """Counts the work that is done on its changes, each of which hashes it."""

    hashes = 0

    def __hash__(self):
        self.hashes += 1
        return 1


def moves(folder, before, after):
    snapshots = (
        {name: EntryState(n + 1, 0o100644, 0, 0, 0, 0, None) for n, name in enumerate(names)}
        for names in (before, after)
    )
    changes = [FolderDifference(folder, each) for each in differences(*snapshots)]
    gone, come = (
        [n for n in changes if n.difference.before],
        [n for n in changes if n.difference.after],
    )
    return [(old.difference.name, new.difference.name) for old, new in _pairs(gone, come)]


def test_renumbered_files_are_told_last_first_in_linear_time():
    folder, count = Folder(), 1000
    told = moves(folder, range(count), range(1, count + 1))
    assert told == [(number, number + 1) for number in reversed(range(count))]
    assert folder.hashes < 10 * count


def test_moves_in_a_circle_are_all_told():
    assert sorted(moves(Folder(), "abc", "bca")) == [("a", "b"), ("b", "c"), ("c", "a")]


def test_the_actor_renames_where_the_c_library_has_no_renameat2(monkeypatch, tmp_path):
    musl = types.SimpleNamespace(syscall=ctypes.CDLL(None, use_errno=True).syscall)
    monkeypatch.setattr(injector_process, "_libc", musl)
    (tmp_path / "a").touch()
    top = os.open(tmp_path, os.O_PATH)
    injector_process._inject(top, "move", 0o100644, [b"", b"a", b"", b"b"])
    os.close(top)
    assert os.listdir(tmp_path) == ["b"]


@pytest.mark.parametrize(
    ("machine", "number"),
    [("x86_64", 0x8004E500), ("aarch64", 0x8004E500), ("ppc64le", 0x4004E500)],
)
def test_the_ioctl_that_clones_a_device_suits_the_machine(monkeypatch, machine, number):
    monkeypatch.setattr(os, "uname", lambda: types.SimpleNamespace(machine=machine))
    spec = importlib.util.spec_from_file_location("on_another_machine", page_dropper.__file__)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    assert number == module._FUSE_DEV_IOC_CLONE
