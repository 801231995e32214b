"""On 9P2000 and .u, a file reaches another folder by copy, rename and remove."""

import errno
import itertools
import os
import stat
import threading

import pytest

from ninep.messages import T
from tests.backends.ninep.scripted import Node, Refusal, Scripted, Wanted, mounted, run
from tests.support.checks import contents, fails_with, opened
from tests.support.processes import wait_until
from tests.support.sites import Site

DATA = bytes(range(251)) * 80
BEFORE = {"a": {"f": DATA}, "b": {"g": b"old"}}
AFTER = {"a": {}, "b": {"g": DATA}}
CHANGES = (T.CREATE, T.WRITE, T.WSTAT, T.REMOVE)
GIT = """
export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=someone
git init -q -b main work; cd work; mkdir d; echo text > d/f; git add d; git commit -qm one
git mv d/f f; git commit -qm two; git branch -m topic/next
git init -q -b topic/next --bare ../bare; git push -q ../bare topic/next
git -C ../bare fsck --no-progress; git -C ../bare show topic/next:f; git status --porcelain
"""


@pytest.fixture(scope="module", params=["drawterm", "p9fs", "p9fs.u"])
def real(request):
    with Site(request.param) as site:
        yield site, site.folder()


def test_a_file_keeps_its_content_mode_and_inode(real):
    site, top = real
    run("mkdir -p m/a m/b; seq 300000 > m/a/f; chmod 750 m/a/f; touch m/b/f m/a/empty", top)
    os.utime(site.disk / "m/a/f", (10**9, 10**9))
    data, before = (site.disk / "m/a/f").read_bytes(), (top / "m/a/f").stat()
    os.rename(top / "m/a/f", top / "m/b/f")
    os.rename(top / "m/a/empty", top / "m/empty")
    assert contents(site.disk / "m") == {"a": {}, "b": {"f": data}, "empty": b""}
    after = (top / "m/b/f").stat()
    assert (after.st_ino, after.st_mode) == (before.st_ino, before.st_mode)
    assert site.kind != "drawterm" or after.st_mtime == 10**9
    assert contents(top / "m") == contents(site.disk / "m")


def test_a_writer_goes_on_in_the_moved_file(real):
    site, top = real
    run("mkdir -p w/a", top)
    with opened(top / "w/a/f", os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, b"before ")
        os.rename(top / "w/a/f", top / "w/f")
        os.write(file, b"after")
    assert (top / "w/f").read_text() == "before after"
    assert contents(site.disk / "w") == {"a": {}, "f": b"before after"}


@pytest.mark.parametrize("real", ["drawterm"], indirect=True)
def test_git(real):
    assert run(GIT, real[1]) == "text\n"


def test_git_on_dot_u():
    server = Scripted()
    server.speaks = b"9P2000.u"
    with mounted(server) as top:
        assert run(GIT, top) == "text\n"


@pytest.fixture
def served():
    server = Scripted(**BEFORE)
    with mounted(server, "actimeo=0") as top:
        yield server, top


def test_open_files_on_both_sides_keep_their_own(served):
    server, top = served
    with opened(top / "a/f") as moved, opened(top / "b/g") as replaced:
        os.fchmod(moved, 0o444)
        number = os.fstat(moved).st_ino
        os.rename(top / "a/f", top / "b/g")
        os.pwrite(moved, b"more", len(DATA))
        assert (os.read(replaced, 9), os.read(moved, 1 << 20)) == (b"old", DATA + b"more")
        assert os.fstat(moved).st_ino == (top / "b/g").stat().st_ino == number
    assert server.root["b"]["g"].data == DATA + b"more"
    assert stat.S_IMODE(server.root["b"]["g"].mode) == 0o444


def test_no_write_is_lost_while_its_file_moves_to_and_fro(served):
    server, top = served
    lines = [b"%d\n" % number for number in range(150)]
    with opened(top / "a/f", os.O_WRONLY | os.O_APPEND) as file:
        writer = threading.Thread(target=lambda: [os.write(file, line) for line in lines])
        writer.start()
        for _ in range(4):
            os.rename(top / "a/f", top / "b/f")
            os.rename(top / "b/f", top / "a/f")
        writer.join()
    assert server.root["a"]["f"].data == DATA + b"".join(lines)


def at_each_change(served, hook, act):
    """Rename, with `act` at its first change, then its second, and so on. Yields each outcome."""
    server, top = served
    for step in itertools.count():
        changes = []

        def meddle(request, step=step, changes=changes):
            if request.kind in CHANGES:
                changes.append(request)
                if len(changes) == step + 1:
                    act()

        with server.lock:
            server.root.children = Node(BEFORE).children
            setattr(server, hook, meddle)
        try:
            os.rename(top / "a/f", top / "b/g")
            code = 0
        except OSError as error:
            code = error.errno
        if len(changes) <= step:
            assert step > 8
            return
        yield code, server.root.contents()


def test_a_refusal_at_any_step_loses_nothing(served):
    def refuse():
        raise Refusal("file system full")

    outcomes = list(at_each_change(served, "before", refuse))
    assert outcomes[:-1] == [(errno.ENOSPC, BEFORE)] * (len(outcomes) - 1)
    # Only the old target could not be removed.
    code, tree = outcomes[-1]
    assert (code, tree["a"], sorted(tree["b"].values())) == (0, {}, [DATA, b"old"])


@pytest.mark.parametrize("hook", ["before", "after"], ids=["request", "reply"])
def test_a_lost_message_at_any_step_is_mended(served, hook):
    def hang_up():
        raise EOFError

    for outcome in at_each_change(served, hook, hang_up):
        assert outcome == (0, AFTER)


@pytest.mark.parametrize("how", ["append", "overwrite unseen", "replace"])
def test_another_clients_change_at_any_step_survives(served, how):
    folder, theirs = lambda: served[0].root["a"], DATA + b"!" if how == "append" else DATA[::-1]
    acted = []

    def change():
        acted[:] = [folder().children.get(b"f")]
        if how == "replace":
            acted[:] = [folder().add(b"f", Node(theirs))]
        elif how == "append" and (files := list(folder().children.values())):
            acted[:] = files
            files[0].store(theirs)
        elif acted[0]:
            acted[0].data = theirs

    for code, tree in at_each_change(served, "after", change):
        files = [*tree["a"].values(), *tree["b"].values()]
        assert code == 0
        assert theirs in files or not acted[0]
        assert {*tree["a"], *tree["b"]} <= {"f", "g"}


def test_a_file_that_never_rests_stays_where_it_is(served):
    server, top = served
    file = server.root["a"]["f"]
    server.after = lambda request: request.kind == T.WRITE and file.store(file.data + b"!")
    with fails_with(errno.EBUSY):
        os.rename(top / "a/f", top / "b/g")
    assert server.root.contents() == {"a": {"f": file.data}, "b": {"g": b"old"}}


def test_a_server_that_goes_away_midway_has_both_files_put_back():
    server = Scripted(**BEFORE)

    def go_away(request):
        if server.before is go_away or (
            request.kind == T.WSTAT and Wanted.of(request).name == b"g"
        ):
            server.before = go_away
            raise EOFError

    with mounted(server, "actimeo=0", "timeo=1") as top:
        server.before = lambda request: go_away(request)
        with fails_with(errno.EIO):
            os.rename(top / "a/f", top / "b/g")
        server.before = lambda request: None
        wait_until(lambda: os.path.isdir(top / "a"), "the reconnect")
        assert contents(top) == BEFORE


def test_a_folder_that_may_not_be_written_keeps_its_file(served):
    server, top = served
    server.root["a"].mode &= ~0o222
    with fails_with(errno.EACCES):
        os.rename(top / "a/f", top / "b/g")
    assert server.root.contents() == BEFORE
