"""Injecting an event changes no file, whatever becomes of the mount or the injector process."""

import errno
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.checks import contents, fails_with, opened, sh
from tests.support.mounts import is_mounted
from tests.support.processes import has_ended, wait_until


def injector_of(mount):
    children = Path(f"/proc/{mount.process.pid}/task/{mount.process.pid}/children").read_text()
    (pid,) = (n for n in children.split() if b"injector" in Path(f"/proc/{n}/cmdline").read_bytes())
    return int(pid)


def is_idle(pid):
    """Asleep on its socket, with nothing else open."""
    line = max(int(each.name) for each in Path(f"/proc/{pid}/fd").iterdir())
    call = Path(f"/proc/{pid}/syscall").read_text().split()
    return call[1:2] == [hex(line)] and len(os.listdir(f"/proc/{pid}/fd")) == 4


def hold_a_command_to_delete(scene, ear):
    """The injector is stopped, and the command waits for it."""
    assert scene.rest(ear) == []
    injector = injector_of(scene.mount)
    wait_until(lambda: is_idle(injector), "the injector to finish")
    os.kill(injector, signal.SIGSTOP)
    (scene.disk / "f").unlink()
    line = [os.readlink(each) for each in Path(f"/proc/{injector}/fd").iterdir()][-1][8:-1]
    wait_until(
        lambda: any(
            line == row.split()[5] and row.split()[2] != "0"
            for row in sh("ss -xH", "/").splitlines()
        ),
        "the command",
    )
    return injector


@pytest.mark.parametrize("ending", ["lazy unmount", "kill and remount"])
def test_a_late_command_reaches_neither_the_folder_beneath_nor_the_next_mount(
    scene_on, site, ending
):
    scene = scene_on(site.mount("notify=0.2"))
    (scene.disk / "f").write_bytes(b"first")
    with scene.listen() as ear:
        injector = hold_a_command_to_delete(scene, ear)
    if ending == "lazy unmount":
        assert scene.mount.unmount() == 0
        scene.top.mkdir()
    else:
        scene.mount.kill_and_remount()
    (scene.top / "f").write_bytes(b"precious")
    os.kill(injector, signal.SIGCONT)
    wait_until(lambda: has_ended(injector), "the injector to end")
    assert contents(scene.top) == {"f": b"precious"}
    if ending == "lazy unmount":
        sh("rm f && rmdir $PWD", scene.top)


def test_a_killed_injector_is_replaced_and_nothing_is_missed(scene):
    (scene.disk / "f").write_bytes(b"first")
    with scene.listen() as ear:
        os.kill(hold_a_command_to_delete(scene, ear), signal.SIGKILL)
        assert ear.until("DELETE f") == ["DELETE f"]


def test_a_name_that_has_come_back_is_not_removed(scene):
    (scene.disk / "f").write_bytes(b"first")
    with scene.listen() as ear:
        injector = hold_a_command_to_delete(scene, ear)
        (scene.disk / "f").write_bytes(b"second")
        before = (scene.disk / "f").stat()
        os.kill(injector, signal.SIGCONT)
        ear.until("CLOSE_WRITE f")
        assert (scene.top / "f").read_bytes() == b"second"
        assert (scene.disk / "f").stat()[6::2] == before[6::2]


def test_a_folder_that_is_moved_out_of_sight_does_not_look_empty(scene):
    sh("mkdir d; touch d/f", scene.disk)
    with scene.listen() as ear, opened(scene.top / "d", os.O_RDONLY) as folder:
        scene.rest(ear)
        (scene.disk / "d").rename(away := scene.disk.with_suffix(".away"))
        assert ear.until("DELETE,ISDIR d") == ["DELETE d/f", "DELETE,ISDIR d"]
        with fails_with(errno.ESTALE):
            os.listdir(folder)
        away.rename(scene.disk / "d")
        ear.until("CREATE,ISDIR d")
        assert os.listdir(scene.top / "d") == ["f"]


def test_a_file_system_mounted_within_is_left_alone(scene, tmp_path):
    (scene.disk / "f").touch()
    (other := tmp_path / "other").write_bytes(b"other")
    os.utime(other, (5, 5))
    with scene.listen() as ear:
        sh(f"mount --bind {other} {scene.top}/f", "/")
        try:
            (scene.disk / "f").write_bytes(b"changed")
            scene.rest(ear)
        finally:
            sh(f"umount -l {scene.top}/f", "/")
    assert other.stat().st_mtime == 5


def test_watching_keeps_neither_the_mount_busy_nor_a_folder_in_place(scene_on, site):
    scene, other = scene_on(site.mount("notify=0.2")), site.mount()
    sh("mkdir -p d/e; echo x >d/e/f", scene.disk)
    with scene.listen() as ear:
        (scene.disk / "d/e/g").touch()
        ear.until("CLOSE_WRITE d/e/g")
        (other.path / scene.disk.name / "d").rename(other.path / scene.disk.name / "moved")
        ear.until("MOVED_TO,ISDIR moved")
        injector = injector_of(scene.mount)
        scene.rest(ear)
        wait_until(lambda: not subprocess.run(["umount", scene.mount.path]).returncode, "umount", 2)
    assert scene.mount.process.wait(30) == 0 and not is_mounted(scene.mount.path)
    wait_until(lambda: has_ended(injector), "the injector to end")
