"""A file that is empty at its open may be an ordinary one, or a synthetic one."""

import errno
import os
import sys

import pytest

import ninep
from ninep.messages import T
from tests.backends.ninep.scripted import Queue, Scripted, mounted, run
from tests.support.checks import fails_with, opened
from tests.support.mounts import mount_9p
from tests.support.ninep_servers import Bridge, Diod
from tests.support.plan9_auth import PASSWORDS, USER
from tests.support.sites import Site

DATA = bytes(range(251)) * 1200
SQLITE = """
import sqlite3
db = sqlite3.connect("db")
db.executescript("pragma mmap_size=100000000; create table t(x)")
for _ in range(3):
    db.executemany("insert into t values (?)", [("x" * 3000,)] * 40)
    db.commit()
    print(*db.execute("select sum(length(x)) from t").fetchone())
print(*db.execute("pragma integrity_check").fetchone())
"""


@pytest.fixture(scope="module", params=["diod", "drawterm", "9P2000.u"])
def pair(request):
    """One folder through two mounts."""
    if request.param != "9P2000.u":
        with Site(request.param) as site:
            yield site.folder("actimeo=0"), site.folder("actimeo=0")
        return
    server = Scripted()
    server.speaks = b"9P2000.u"
    with mounted(server, "actimeo=0") as one, mount_9p(server, "actimeo=0") as other:
        yield one, other.path


def test_two_mounts_append_in_turn(pair):
    (pair[0] / "log").touch()
    lines = [b"line %d\n" % number for number in range(6)]
    flags = os.O_WRONLY | os.O_APPEND
    with opened(pair[0] / "log", flags) as one, opened(pair[1] / "log", flags) as other:
        for file, line in zip([one, other] * 3, lines, strict=True):
            os.write(file, line)
    assert (pair[0] / "log").read_bytes() == b"".join(lines)


def test_appends_on_a_server_that_shows_a_write_only_after_the_next():
    with Site("p9fs") as site:
        top = site.folder("actimeo=60")
        for name, start in (("empty", ""), ("full", "0\n")):
            (site.disk / name).write_text(start)
            run(f"{{ echo 1; echo 2; echo 3; echo 4; }} >> {name}", top)
            assert (top / name).read_text() == start + "1\n2\n3\n4\n"


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_RDWR])
def test_a_read_is_whole(pair, flags):
    name = f"grows{flags}"
    (pair[0] / name).touch()
    with opened(pair[0] / name, flags) as file:
        assert os.read(file, 10) == b""
        (pair[1] / name).write_bytes(DATA)
        assert os.read(file, len(DATA) + 1) == DATA


def test_sqlite_with_mmap(pair):
    script = f"touch db; {sys.executable} - <<'END'{SQLITE}END"
    assert run(script, pair[0]).split() == ["120000", "240000", "360000", "ok"]


def test_a_descriptor_keeps_its_file_where_getattr_goes_by_path():
    with Diod() as diod, mount_9p(diod, "actimeo=0") as mount:
        for start in (b"", b"old"):
            (diod.root / "f").write_bytes(start)
            with opened(mount.path / "f", os.O_RDONLY) as file, (diod.root / "f").open("ab") as old:
                (diod.root / "new").write_bytes(b"its successor")
                (diod.root / "new").rename(diod.root / "f")
                old.write(DATA)
                old.flush()
                assert os.fstat(file).st_size == len(start + DATA)
                assert os.read(file, 1 << 20) == start + DATA


def test_a_write_is_repeated_and_a_synchronous_one_is_flushed():
    server, kinds = Scripted(f=b""), []

    def lose_the_first_write(request):
        kinds.append(request.kind)
        if request.kind == T.WRITE and kinds.count(T.WRITE) == 1:
            raise EOFError

    server.root["f"].mtime -= 10
    server.after = lose_the_first_write
    with mounted(server) as top:
        with opened(top / "f", os.O_WRONLY) as file:
            os.write(file, b"data")
        assert server.root["f"].data == b"data"
        server.root["f"].store(b"")
        with opened(top / "f", os.O_WRONLY | os.O_DSYNC) as file:
            os.write(file, b"data")
            assert T.WSTAT in kinds


def test_a_ctl_file_gets_each_write_once_and_an_event_file_gives_a_record_for_each_read():
    full = b"x" * 8192
    server = Scripted(ctl=Queue(), event=Queue(b"one", full, b"three"))
    with mounted(server) as top:
        run("echo a > ctl; { echo b; echo c; echo d; } >> ctl", top)
        assert server.root["ctl"].records == [b"a\n", b"b\n", b"c\n", b"d\n"]
        with opened(top / "event", os.O_RDONLY) as file:
            assert [os.read(file, 1 << 16) for _ in range(3)] == [b"one", full, b"three"]

        def lose_writes(request):
            if request.kind == T.WRITE:
                raise EOFError

        server.after = lose_writes
        with opened(top / "ctl", os.O_WRONLY) as file, fails_with(errno.EIO):
            os.write(file, b"once")
        assert server.root["ctl"].records.count(b"once") == 1


class Pipe(Queue):
    def length(self):
        return sum(map(len, self.records))


@pytest.mark.parametrize(("driver", "queued"), [("|", 1), ("I", 1), ("|", 0), ("\0", 0)])
def test_a_pipe_whose_length_is_what_it_has_queued(driver, queued):
    pipe = Pipe(*[b"early"] * queued)
    pipe.driver = ord(driver)
    with mounted(Scripted(data=pipe), "actimeo=0") as top, opened(top / "data", os.O_RDWR) as file:
        for _ in range(3):
            os.write(file, b"a longer one")
            os.write(file, b"short")
            assert os.fstat(file).st_size == pipe.length()
            wanted = list(pipe.records)
            assert [os.read(file, 99) for _ in wanted] == wanted


async def test_plan_9s_own_server_passes_on_the_letter_of_a_driver(tmp_path):
    with Bridge(tmp_path) as bridge:
        keys, auth = (
            [ninep.Key(USER, PASSWORDS[USER])],
            ninep.parse_address(bridge.auth_server.address),
        )
        async with ninep.connect(bridge.address, uname=USER, keys=keys, auth_server=auth) as client:
            assert chr((await client.stat("dev/null")).plan9_type) == "c"


def test_a_ctl_file_on_9p2000_l():
    """This one is private to the tests' network namespace."""
    diod = Diod()
    diod.root = "/proc/sys/net/ipv4"
    diod.options = (f"aname={diod.root}",)
    with diod, mount_9p(diod) as mount:
        with opened(mount.path / "ip_default_ttl", os.O_RDWR) as file:
            was = os.pread(file, 99, 0)
            assert int(was)
            with fails_with(errno.EINVAL):
                os.pwrite(file, b"nonsense", 0)
            os.pwrite(file, was, 0)
        assert (mount.path / "ip_default_ttl").read_bytes() == was
