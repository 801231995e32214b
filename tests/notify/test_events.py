"""What a watcher hears of changes on the server's disk, by a second mount, and by its own."""

import errno
import os
import shutil
import signal
import time
from pathlib import Path

import pytest

from tests.notify.conftest import Ear
from tests.support.checks import contents, fails_with, opened, python, sh
from tests.support.processes import wait_until
from tests.support.sites import Site
from tests.support.tripwire import Tripwire


def test_a_file_from_its_making_to_its_removal(scene):
    with scene.listen() as ear:
        (scene.disk / "t").write_bytes(b"scan")
        (scene.disk / "t").rename(scene.disk / "f")
        assert ear.until("CLOSE_WRITE f")[-3:] == ["CREATE f", "MODIFY f", "CLOSE_WRITE f"]
        assert (scene.top / "f").read_bytes() == b"scan"
        with open(scene.disk / "f", "ab") as file:
            file.write(b"ned")
        assert ear.until("MODIFY f") == ["MODIFY f"]
        assert (scene.top / "f").stat().st_size == 7
        assert set(ear.until("CLOSE_WRITE f")) <= {"MODIFY f", "CLOSE_WRITE f"}
        (scene.disk / "f").rename(scene.disk / "g")
        assert ear.until("MOVED_TO g") == ["MOVED_FROM f", "MOVED_TO g"]
        (scene.disk / "g").unlink()
        assert ear.until("DELETE g") == ["DELETE g"]
        assert not (scene.top / "g").exists()


def test_a_file_that_was_heard_of_is_shown_as_it_is_now(scene_on, site):
    scene = scene_on(site.mount("notify=0.2", "acregmax=60"))
    with scene.listen() as ear:
        # Until the watcher's own listing has expired.
        time.sleep(1.1)
        sh("printf half >../t; mv ../t f", scene.disk)
        ear.until("MODIFY f")
        with open(scene.disk / "f", "ab") as file:
            file.write(b"way")
        assert (scene.top / "f").stat().st_size == 7
    assert scene.mount.unmount() == 0


def test_close_write_waits_until_the_file_has_stopped_changing(scene):
    with scene.listen() as ear, open(scene.disk / "f", "wb", 0) as file:
        for _ in range(8):
            file.write(b"x")
            assert "CLOSE_WRITE f" not in ear.until("MODIFY f")
        assert set(ear.until("CLOSE_WRITE f")) <= {"MODIFY f", "CLOSE_WRITE f"}


def test_folders_are_followed_as_they_come_move_and_go(scene):
    (scene.disk / "other").mkdir()
    with scene.listen() as ear:
        sh("mkdir -p ../tree/e; touch ../tree/e/f; mv ../tree d", scene.disk)
        assert "CREATE,ISDIR d" in ear.until("CLOSE_WRITE d/e/f")
        (scene.disk / "d/e/f").rename(scene.disk / "other/f")
        assert ear.until("MOVED_TO other/f") == ["MOVED_FROM d/e/f", "MOVED_TO other/f"]
        scene.rest(ear)
        (scene.disk / "other").rename(scene.disk / "moved")
        assert ear.until("MOVED_TO,ISDIR moved")[0] == "MOVED_FROM,ISDIR other"
        (scene.disk / "moved/g").touch()
        ear.until("CLOSE_WRITE moved/g")
        shutil.rmtree(scene.disk / "moved")
        assert sorted(ear.until("DELETE,ISDIR moved")[:2]) == ["DELETE moved/f", "DELETE moved/g"]


def test_a_save_by_rename_and_a_rotation(scene):
    sh("echo old >doc; echo one >log; echo zero, older >log.1", scene.disk)
    with scene.listen() as ear:
        assert (scene.top / "doc").read_bytes() == b"old\n"
        sh("echo newer >../t; mv ../t doc", scene.disk)
        assert "DELETE doc" not in ear.until("CLOSE_WRITE doc")
        assert (scene.top / "doc").read_bytes() == b"newer\n"
        sh("mv log.1 log.2; mv log log.1", scene.disk)
        assert ear.until("MOVED_TO log.1") == [
            "MOVED_FROM log.1", "MOVED_TO log.2", "MOVED_FROM log", "MOVED_TO log.1",
        ]  # fmt: skip
        assert (scene.top / "log.1").read_bytes() == b"one\n"


@pytest.mark.parametrize("options", [(), ("writeback",)])
def test_our_own_changes_are_heard_once(scene_on, site, usual, tmp_path, options):
    script = (
        "echo a >f; echo b >>f; touch -d @9 f; mv f g; echo c >t; mv t g; mkdir d; echo >h; rm h"
    )
    scene = scene_on(site.mount("notify=0.2", *options) if options else usual)
    with scene.listen() as ear:
        sh(script, scene.top)
        heard = ear.until("DELETE h")
        if options:
            assert scene.mount.sync() == []
        assert scene.rest(ear) == []
        assert len([each for each in heard if each.startswith("CREATE")]) == 4
        (scene.disk / "g").write_bytes(b"D\n")
        ear.until("CLOSE_WRITE g")


_WATCH_FOR_CREATE = """
import ctypes, select
libc = ctypes.CDLL(None)
events = libc.inotify_init()
print(libc.inotify_add_watch(events, sys.argv[1].encode(), 0x100))
is_heard = select.select([events], [], [], 30)[0]
print(is_heard and os.read(events, 99)[16:].rstrip(b"\\0").decode())
"""


@pytest.mark.parametrize("is_listed", [False, True], ids=["alone", "listed by another program"])
def test_a_watch_that_lists_nothing_hears_a_change_made_at_once(scene, is_listed):
    (scene.disk / "old").touch()
    wait_until(scene.top.exists, "the folder")
    time.sleep(0.05)
    with python(_WATCH_FOR_CREATE, scene.top) as watcher:
        assert watcher.stdout.readline() == "1\n"
        (scene.disk / "new").touch()
        if is_listed:
            os.listdir(scene.top)
        assert watcher.stdout.readline() == "new\n"


def test_a_new_file_is_heard_although_the_servers_clock_is_a_tick_behind():
    """The daemon is stopped, so all that it learns of the watch's age is when its process began."""
    with Site("samba") as site:
        mount = site.mount("notify=0.2", "actimeo=60", "prefetch=off")
        wait_until(mount.status, "the daemon")
        os.stat(mount.path)
        time.sleep(0.05)
        mount.process.send_signal(signal.SIGSTOP)
        try:
            with python(_WATCH_FOR_CREATE, mount.path) as watcher:
                ticks = Path(f"/proc/{watcher.pid}/stat").read_text().rpartition(")")[2].split()[19]
                booted = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
                a_tick_before = booted + int(ticks) / os.sysconf("SC_CLK_TCK") - 0.004
                (site.disk / "new").touch()
                # Samba shows the mtime for a ctime.
                os.utime(site.disk / "new", (a_tick_before, a_tick_before))
                assert watcher.stdout.readline() == "1\n"
                mount.process.send_signal(signal.SIGCONT)
                assert watcher.stdout.readline() == "new\n"
        finally:
            mount.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(
    "save",
    ["echo newer >t; mv t f", "mv draft f", "rm f; echo newer >f", "mv draft f; cat {top}/f"],
    ids=["by rename", "from a listed name", "made anew", "and read at once"],
)
def test_a_watch_on_a_file_hears_that_it_was_replaced(scene_on, site, usual, save):
    scene = scene_on(site.mount("notify=0.2", "actimeo=0") if "cat" in save else usual)
    sh("echo old >f; echo newer >draft", scene.disk)
    wait_until((scene.top / "f").exists, "the file")
    # A new file that got the old one's number would pass for it, and be heard as a MODIFY.
    held = opened(scene.disk / "f")
    with held, Ear(scene.mount, scene.top / "f", "attrib,delete_self") as ear:
        sh(save.format(top=scene.top), scene.disk)
        assert ear.until(f"DELETE_SELF {scene.top}/f")[0] == f"ATTRIB {scene.top}/f"
        if not save.startswith("rm"):
            assert (scene.top / "f").read_text() == "newer\n"
    # A poll may have come between the removal and the write.
    wait_until(lambda: contents(scene.top).get("f") == b"newer\n", "the new file")
    assert set(os.listdir(scene.disk)) <= {"f", "draft"}


_WATCH_THAT_IS_FOUND_LATE = """
import contextlib, ctypes, select, socket
libc = ctypes.CDLL(None)
events = libc.inotify_init()
assert libc.inotify_add_watch(events, sys.argv[1].encode(), 0x400) == 1
# While the descriptor lies in a socket, the daemon cannot find it in /proc.
ours, theirs = socket.socketpair()
socket.send_fds(ours, [b"."], [events])
os.close(events)
file = os.open(sys.argv[1], os.O_PATH)
os.rename(sys.argv[2] + "/draft", sys.argv[2] + "/f")
# This shows the daemon that the file has lost its name, but leaves that name in the kernel.
with contextlib.suppress(OSError):
    os.stat(file)
os.close(file)
print(bool(select.select(socket.recv_fds(theirs, 1, 1)[1], [], [], 10)[0]))
"""


def test_a_file_that_was_replaced_before_its_watch_was_found_is_heard_at_once(scene_on, site):
    scene = scene_on(site.mount("notify=0.2", "actimeo=0"))
    sh("echo old >f; echo newer >draft", scene.disk)
    with (
        opened(scene.disk / "f"),
        python(_WATCH_THAT_IS_FOUND_LATE, scene.top / "f", scene.disk) as watcher,
    ):
        assert watcher.stdout.readline() == "True\n"
    assert scene.mount.unmount() == 0


def test_watchdog_hears_it_too(scene):
    code = """
    from watchdog.events import FileSystemEventHandler
    from watchdog.observers import Observer
    class Say(FileSystemEventHandler):
        def on_any_event(self, event):
            kinds = "created", "closed", "moved", "deleted"
            if not event.is_directory and event.event_type in kinds:
                print(event.event_type, os.path.basename(event.dest_path or event.src_path))
    observer = Observer()
    observer.schedule(Say(), sys.argv[1], recursive=True)
    observer.start()
    print("ready")
    input()
    """
    (scene.disk / "d").mkdir()
    wait_until((scene.top / "d").exists, "the folder")
    with python(code, scene.top) as watcher:
        assert watcher.stdout.readline() == "ready\n"
        for script, lines in (
            ("echo x >f", ["created f", "closed f"]),
            ("mv f g", ["moved g"]),
            ("rm g", ["deleted g"]),
        ):  # fmt: skip
            sh(script, scene.disk / "d")
            assert [watcher.stdout.readline().strip() for _ in lines] == lines


def test_changes_during_an_outage_are_heard_after_it(scene_on, site):
    wire = site.enter_context(Tripwire(site))
    scene = scene_on(site.mount("notify=0.2", "timeo=1", relay=wire))
    (scene.disk / "old").write_bytes(b"old")
    with scene.listen() as ear:
        assert scene.rest(ear) == []
        with wire.outage():
            sh("touch new; rm old; sleep 1.5", scene.disk)
        assert ear.until("CREATE new") == ["DELETE old", "CREATE new"]


def test_without_a_watcher_there_is_no_traffic(scene):
    with scene.listen() as ear:
        scene.rest(ear)
        assert "every 0.2 s" in scene.mount.run("status").stdout
    wait_until(lambda: not scene.mount.status()["watched_folders"], "the watch to go")

    def is_quiet():
        """For more than three periods. The last poll's requests may come late."""
        requests = scene.mount.status()["requests"]
        (scene.disk / "f").touch()
        time.sleep(0.7)
        return scene.mount.status()["requests"] == requests

    assert any(is_quiet() for _ in range(3))


def test_a_read_only_mount_hears_and_stays_read_only(scene_on, site):
    scene = scene_on(site.mount("notify=0.2", "ro"))
    with scene.listen() as ear:
        (scene.disk / "f").write_bytes(b"film")
        ear.until("CLOSE_WRITE f")
    assert os.statvfs(scene.top).f_flag & os.ST_RDONLY
    assert sh(f"findmnt -no OPTIONS {scene.mount.path}", "/").startswith("ro,")
    file, other = scene.top / "f", scene.top / "g"
    for change in (
        file.unlink, other.mkdir, other.touch, lambda: file.rename(other),
        lambda: file.chmod(0o400), lambda: os.link(file, other),
        lambda: open(file, "r+").close(), lambda: os.truncate(file, 0),
        lambda: os.open(file, os.O_RDONLY | os.O_TRUNC), lambda: os.setxattr(file, "user.a", b"b"),
    ):  # fmt: skip
        with fails_with(errno.EROFS):
            change()
    assert file.read_bytes() == b"film" and not os.access(file, os.W_OK)


def test_a_change_over_smb_needs_no_turn():
    with Site("samba") as site:
        (site.disk / "a/b").mkdir(parents=True)
        mount, other = site.mount("notify=3600"), site.mount()
        with Ear(mount, mount.path) as ear:
            for name in "fg":
                (other.path / "a/b" / name).write_bytes(b"x")
                ear.until(f"CLOSE_WRITE a/b/{name}")
            (other.path / "a").rename(other.path / "c")
            assert ear.until("MOVED_TO,ISDIR c") == ["MOVED_FROM,ISDIR a", "MOVED_TO,ISDIR c"]


def test_a_tree_with_side_effects_is_listed_only_with_prefetch_on():
    with Site("p9fs") as site:
        mount = site.mount("notify=0.2")
        assert wait_until(mount.status, "the daemon")["notify_period_seconds"] is None
        assert "notify does nothing" in mount.log
        mount = site.mount("notify=0.2", "prefetch=on")
        with Ear(mount, mount.path) as ear:
            assert wait_until(lambda: mount.status()["watched_folders"], "the watch") == 1
            (site.disk / "f").touch()
            ear.until("CREATE f")
