"""A cached file is never shown in place of a newer one."""

import fcntl
import os
import random
import shutil
import time

import pytest

from smbfuse.backends.diskcache.records import version_key
from smbfuse.backends.diskcache.validity import RacyWindow, is_ordinary
from smbfuse.vfs.backend import Attr
from tests.support.checks import contents, opened, sh
from tests.support.ninep_servers import Diod
from tests.support.processes import wait_until

MIB = 1 << 20
SMALL, LARGE = 5000, 2 * MIB + 5
CHANGES = {
    "an edit": "printf new | dd of=d/f conv=notrunc status=none",
    "an append": "echo more >> d/f",
    "a replacement with the same size and times": "touch -r d/f g; mv g d/f",
    "a removal": "rm d/f",
    "a renamed folder": "mv d old; mkdir d; touch -r old/f g; mv g d/f",
    "a folder for a file": "rm d/f; mkdir d/f",
}


def edit_unseen(path, data=b"new"):
    """Change a file and put its mtime back, which on Samba leaves no trace."""
    before = os.stat(path)
    with open(path, "r+b") as file:
        file.write(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("is_mounted", [False, True])
def test_a_change_made_elsewhere_shows(bench, is_mounted):
    cases = [
        (f"{n}-{size}", size, script)
        for n, script in enumerate(CHANGES.values())
        for size in (SMALL, LARGE)
    ]
    bench.given(**{f"{case}/{name}": size for case, size, _ in cases for name in ("d/f", "g")})

    def change():
        for case, _, script in cases:
            sh(script, bench.disk / case)

    with bench.mounted() as mount:
        contents(mount.top)
    if not is_mounted:
        change()
    with bench.mounted() as mount:
        if is_mounted:
            contents(mount.top)
            change()
            time.sleep(1.05)
        assert contents(mount.top) == contents(bench.disk)


def test_a_second_edit_within_a_tick_shows(bench):
    """This has the real racy window."""
    (bench.disk / "f").write_bytes(b"one")
    with bench.mounted(racy_seconds=None) as mount:
        edit_unseen(bench.disk / "f", b"two")
        os.utime(bench.disk / "f")
        assert (mount.top / "f").read_bytes() == b"two"
        edit_unseen(bench.disk / "f", b"six")
    assert bench.stored() == []
    time.sleep(3.1)
    with bench.mounted(racy_seconds=None) as mount:
        assert (mount.top / "f").read_bytes() == b"six"
    assert len(bench.stored()) == 1


@pytest.mark.parametrize(("age", "is_racy"), [(-7200, True), (1, True), (4, False), (-9e6, False)])
async def test_the_racy_window_goes_by_the_servers_clock(age, is_racy):
    server_time = time.time_ns() - 10**15
    written = server_time - int(age * 1e9)
    attr = Attr(0o100644, 1, 0, written, written)
    assert RacyWindow().includes(attr, server_time, 0) == is_racy


async def test_whole_seconds_are_trusted_only_once_the_server_has_shown_a_later_time():
    """The server does not tell the time, and its clock is years behind."""
    window, attr = RacyWindow(), Attr(0o100644, 1, 0, 10**18, 10**18)
    assert window.includes(attr, None, 0)
    window.note_seen(attr.ctime + 4 * 10**9)
    assert not window.includes(attr, None, 0)


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_an_edit_on_the_servers_disk_shows_in_a_file_that_stays_open(bench, size):
    """Samba shows the old times for as long as the file is open."""
    bench.given(f=size)
    bench.read("f")
    with bench.mounted("actimeo=0.3") as mount, opened(mount.top / "f", os.O_RDONLY) as file:
        for data in (b"new", b"newer"):
            os.pread(file, 5, 0)
            time.sleep(0.1)
            with open(bench.disk / "f", "r+b") as theirs:
                theirs.write(data)
            time.sleep(0.4)
            assert os.pread(file, len(data), 0) == data
            assert (mount.top / "f").read_bytes().startswith(data)


def test_writers_and_locked_files_see_even_an_edit_that_leaves_no_trace(new_bench):
    bench = new_bench("samba")
    bench.given(**dict.fromkeys(["plain", "written", "locked", "own"], SMALL))
    bench.read("plain", "written", "locked", "own")
    for name in ("plain", "written", "locked"):
        edit_unseen(bench.disk / name)
    with bench.mounted() as mount:
        assert not (mount.top / "plain").read_bytes().startswith(b"new")
        with open(mount.top / "written", "r+b") as file:
            assert file.read(3) == b"new"
        with opened(mount.top / "locked", os.O_RDONLY) as file:
            assert os.pread(file, 3, 0) != b"new"
            fcntl.flock(file, fcntl.LOCK_SH)
            assert os.pread(file, 3, 0) == b"new"
        edit_unseen(mount.top / "own")
    bench.read("written", "locked", "own")


@pytest.mark.parametrize("lock", ["flock", "lock file"])
def test_who_takes_a_lock_sees_what_its_last_holder_wrote_to_another_file(bench, lock):
    bench.given(data=SMALL, lock=1)
    bench.read("data")
    with bench.mounted("actimeo=60") as mount:
        os.listdir(mount.top)
        (bench.disk / "data").write_bytes(b"new")
        with open(mount.top / ("lock" if lock == "flock" else "data.lock"), "a") as file:
            if lock == "flock":
                fcntl.flock(file, fcntl.LOCK_EX)
            assert (mount.top / "data").read_bytes() == b"new"


def test_nothing_is_stored_of_a_file_that_another_client_has_open(new_bench):
    """Its later writes need not move the mtime until it closes the file."""
    bench = new_bench("samba")
    bench.given(f=SMALL)
    with opened(bench.site.folder() / bench.disk.name / "f"):
        bench.read("f")
    assert bench.stored() == []


@pytest.mark.parametrize("options", [(), ("writeback",)], ids=str)
@pytest.mark.parametrize("script", ["mv d/f d/g", "mv d e", "rm d/f", "mv new d/f"])
@pytest.mark.parametrize("who", ["ours", "theirs"])
def test_a_descriptor_that_was_opened_from_the_cache_keeps_its_file(bench, script, who, options):
    bench.given(**{"d/f": SMALL, "new": SMALL})
    data = (bench.disk / "d/f").read_bytes()
    bench.read("d/f")
    with bench.mounted("actimeo=2", *options) as mount:
        os.stat(mount.top / "d/f")
        if who == "theirs":
            # The open has yet to reach the server, so it finds the name gone.
            command, *names = script.split()
            {"mv": os.rename, "rm": os.unlink}[command](*(bench.disk / name for name in names))
        with opened(mount.top / "d/f", os.O_RDONLY) as file:
            if who == "ours":
                sh(f"cd {mount.top}; {script}", "/")
            assert os.pread(file, SMALL, 0) == data
            os.fsync(file)
            time.sleep(2.1)
            assert (os.fstat(file).st_size, os.pread(file, SMALL, 0)) == (SMALL, data)
            if who == "theirs":
                assert contents(mount.top) == contents(bench.disk)


def test_a_rewrite_just_before_the_open_leaves_a_reader_one_whole_version(bench):
    bench.given(f=900_000)
    old = (bench.disk / "f").read_bytes()
    bench.read("f")
    with bench.mounted("actimeo=60") as mount:
        os.listdir(mount.top)
        (bench.disk / "f").write_bytes(b"B" * 1_000_000)
        with open(mount.top / "f", "rb", 0) as file:
            start = file.read(4096)
            time.sleep(0.2)
            assert start + file.readall() == old
    with bench.mounted() as mount:
        assert contents(mount.top) == contents(bench.disk)


def test_a_descriptor_does_not_pass_to_a_new_file_that_has_its_id(bench):
    bench.given(f=SMALL)
    path = bench.disk / "f"
    old = path.read_bytes()
    bench.read("f")
    with bench.mounted("actimeo=1.5") as mount:
        os.stat(mount.top / "f")
        # To a client, this is a new file in the old one's inode.
        path.write_bytes(b"new")
        os.utime(path)
        with opened(mount.top / "f", os.O_RDONLY) as file:
            first = os.pread(file, SMALL, 0)
            time.sleep(1.6)
            assert (mount.top / "f").read_bytes() == b"new"
            assert (first, os.pread(file, SMALL, 0)) == (old, old)
            assert (mount.top / "f").read_bytes() == b"new"


def test_a_descriptor_whose_name_was_gone_does_not_pass_to_a_later_file_there(bench):
    bench.given(f=SMALL)
    path, away = bench.disk / "f", bench.disk / "away"
    old = path.read_bytes()
    bench.read("f")
    with bench.mounted("actimeo=1.5") as mount:
        os.stat(mount.top / "f")
        path.rename(away)
        with opened(mount.top / "f", os.O_RDONLY) as file:
            os.fsync(file)
            # To a client, this is a new file that has got the id and the creation time.
            with open(away, "ab") as later:
                later.write(b"later")
            away.rename(path)
            time.sleep(1.6)
            assert (mount.top / "f").read_bytes() == old + b"later"
            assert os.pread(file, 2 * SMALL, 0) == old


@pytest.mark.parametrize("flags", [os.O_RDWR, os.O_WRONLY | os.O_TRUNC])
def test_a_descriptor_from_the_cache_sees_this_mounts_own_write_at_once(bench, flags):
    bench.given(f=SMALL)
    bench.read("f")
    with bench.mounted() as mount, opened(mount.top / "f", os.O_RDONLY) as reader:
        with opened(mount.top / "f", flags) as writer:
            os.write(writer, b"new")
            os.utime(writer)
        assert os.pread(reader, 3, 0) == b"new"
        time.sleep(0.2)
        assert os.pread(reader, 3, 0) == b"new"


def test_a_copy_of_a_file_that_has_just_been_rewritten_is_not_cut_short(bench):
    bench.given(**{"from/f": 900_000, "to/other": 1})
    old = (bench.disk / "from/f").read_bytes()
    bench.read("from/f")
    with bench.mounted("actimeo=60") as mount:
        os.listdir(mount.top / "from")
        (bench.disk / "from/f").write_bytes(new := b"B" * 1_000_000)
        sh(f"cp {mount.top}/from/f {mount.top}/to/f", "/")
    assert (bench.disk / "to/f").read_bytes() in (old, new)


def test_a_new_file_with_an_old_ones_id_size_and_mtime_is_told_by_its_birth():
    attr = Attr(0o100644, 3, 0, 10, 10, file_id=4)
    assert version_key(attr, 20) != version_key(attr, 30)
    assert version_key(attr, 5) == version_key(attr, 10)


def test_a_descriptor_follows_a_cached_log_that_is_rotated_and_grows(bench):
    bench.given(log=SMALL)
    bench.read("log")
    with bench.mounted("actimeo=0.5") as mount, opened(mount.top / "log", os.O_RDONLY) as file:
        requests = mount.status()["requests"]
        time.sleep(0.5)
        sh("mv log log.1; printf more >> log.1", bench.disk)
        wait_until(lambda: os.pread(file, 9, SMALL) == b"more", "the new line")
        assert mount.status()["requests"] > requests


def test_a_conflict_is_found_although_the_file_is_cached(bench):
    bench.given(f=SMALL)
    bench.read("f")
    with bench.mounted("writeback", "actimeo=60") as mount:
        (mount.top / "trusted").touch()
        os.listdir(mount.top)
        (mount.top / "f").read_bytes()
        (bench.disk / "f").write_bytes(b"theirs")
        (mount.top / "f").unlink()
        assert len(mount.sync()) == 1
    assert (bench.disk / "f").read_bytes() == b"theirs"


def test_a_pending_write_lies_over_the_cached_data(bench):
    bench.given(f=LARGE)
    bench.read("f")
    with bench.mounted("writeback") as mount, opened(mount.top / "f", os.O_RDONLY) as reader:
        old = os.pread(reader, 10, 0)
        with open(mount.top / "f", "r+b") as writer:
            writer.write(b"new")
        assert os.pread(reader, 10, 0) == b"new" + old[3:]
        assert mount.sync() == []
    bench.read("f")


def test_a_link_that_was_changed_shows_its_new_target(new_bench):
    bench = new_bench("diod")
    for target in ("one", "two"):
        sh(f"ln -sfn {target} link", bench.disk)
        bench.settle()
        with bench.mounted() as mount:
            assert os.readlink(mount.top / "link") == target
            wait_until(bench.stored, "the link to be stored")


def test_synthetic_files_are_not_stored(new_bench):
    class Exporting(Diod):
        def command(self):
            return [*super().command(), "-e", "/sys", "-e", "/proc"]

    bench = new_bench("diod", server=Exporting())
    for top, name in (("/sys", "devices/system/cpu/online"), ("/proc", "uptime")):
        os.stat(f"{top}/{name}")
        bench.settle()
        with bench.mounted(f"aname={top}") as mount:
            assert (mount.path / name).read_bytes()
    assert bench.stored() == []


def test_on_a_plan_9_server_only_a_file_with_a_version_is_ordinary():
    device = Attr(0o100444, 78, 0, 1, 1)
    assert not is_ordinary(device, may_be_synthetic=True)
    assert is_ordinary(device._replace(version=3), may_be_synthetic=True)


@pytest.mark.parametrize("options", [(), ("writeback",)], ids=str)
def test_random_changes_and_remounts_leave_every_file_as_on_the_server(bench, options):
    chance, names = random.Random(5), [f"{d}/{f}" for d in "ab" for f in "fgh"]
    bench.given(**dict.fromkeys(names, SMALL))

    def change(top):
        one, other = (top / name for name in chance.sample(names, 2))
        data = chance.randbytes(chance.choice([0, SMALL, SMALL, LARGE]))
        what = chance.choice(["write", "edit", "rename", "copy", "swap folders", "unlink"])
        if what == "swap folders":
            for old, new in ("at", "ba", "tb"):
                os.rename(top / old, top / new)
        elif what == "write" or not one.exists():
            one.write_bytes(data)
        elif what == "edit":
            with open(one, "r+b") as file:
                file.write(data[:10])
        else:
            {"rename": os.rename, "copy": shutil.copyfile, "unlink": lambda *_: one.unlink()}[what](
                one, other
            )

    hits = 0
    for _ in range(12):
        change(bench.disk)
        bench.settle()
        with bench.mounted(*options) as mount:
            assert contents(mount.top) == contents(bench.disk)
            change(mount.top)
            ours = contents(mount.top)
            assert not options or mount.sync() == []
            hits += mount.status()["disk_cache_hit_bytes"]
        assert ours == contents(bench.disk)
    assert hits
