"""Mounts whose link or server fails."""

import errno
import fcntl
import os
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from smbprotocol.exceptions import SharingViolation

from tests.differential.locks import set_lock
from tests.support.checks import fails_with, opened, python
from tests.support.processes import wait_until, wait_until_blocked
from tests.support.sites import Site
from tests.support.smb_peer import Peer

pytestmark = pytest.mark.on("samba", "diod")


@pytest.fixture
def own(kind):
    with Site(kind) as site:
        (site.disk / "f").write_bytes(b"old")
        if site.reader:
            site.reader.follow(site.disk)
            site.reader.open_files()
        yield site


@pytest.fixture
def relay(own):
    return own.relay()


@pytest.mark.parametrize("fault", ["reset", "restart"])
@pytest.mark.needs("waits")
def test_open_files_survive(own, relay, fault):
    with opened(own.mount(relay=relay).root / "f") as file:
        os.pwrite(file, b"1", 3)
        if fault == "reset":
            relay.reset()
        else:
            own.server.kill()
            own.start_server()
        os.pwrite(file, b"2", 4)
        os.fsync(file)
        assert os.pread(file, 9, 0) == (own.disk / "f").read_bytes() == b"old12"


@pytest.mark.needs("at once")
def test_a_file_replaced_meanwhile_is_stale(own):
    with fails_with(errno.ESTALE), opened(own.folder() / "f") as file:
        own.server.kill()
        (own.disk / "new").write_bytes(b"new")
        os.rename(own.disk / "new", own.disk / "f")
        own.start_server()
        os.pwrite(file, b"x", 0)
        os.fsync(file)
    assert (own.disk / "f").read_bytes() == b"new"


@pytest.mark.on("samba", "smb1")
@pytest.mark.needs("sole opener")
def test_a_reopen_outlasts_another_clients_brief_deny_mode(own, relay):
    with opened(own.mount("nolease", relay=relay).root / "f") as file:
        relay.stall()
        relay.reset()
        with closing(Peer.of(own.server)) as peer, ExitStack() as denial:
            wait_until(lambda: denies(peer, denial), "the lost handle to go")
            os.pwrite(file, b"new", 0)
            relay.resume()
            time.sleep(1.5)
        os.fsync(file)
    assert (own.disk / "f").read_bytes() == b"new"


def denies(peer, stack):
    try:
        return stack.enter_context(peer.open("f", sharing=0))
    except SharingViolation:
        return None


@pytest.mark.needs("waits")
def test_soft_fails_and_recovers(own, relay):
    root = own.mount("timeo=2", relay=relay).root
    relay.black_hole()
    first_use = [errno.EHOSTUNREACH] * (own.mode == "host")
    with fails_with(errno.EIO, errno.ETIMEDOUT, errno.EHOSTDOWN, *first_use):
        (root / "f").read_bytes()
    relay.resume()
    wait_until(lambda: os.path.exists(root / "f"), "the mount to recover", 60)
    assert (root / "f").read_bytes() == b"old"


@pytest.mark.needs("waits")
def test_hard_waits(own):
    root = own.folder("hard", "timeo=1")
    own.server.kill()
    with python("print(open(sys.argv[1]).read())", root / "f") as reader:
        time.sleep(2.5)
        assert reader.poll() is None
        own.start_server()
        assert reader.stdout.read() == "old\n"


@pytest.mark.parametrize("mode", ["soft", "hard"])
@pytest.mark.needs("waits")
def test_a_wait_for_the_server_can_be_interrupted(own, mode):
    root = own.folder(mode, "timeo=120")
    own.server.kill()
    code = "import signal; signal.signal(2, signal.SIG_DFL); print(); open(sys.argv[1]).read()"
    with python(code, root / "f") as reader:
        reader.stdout.readline()
        wait_until_blocked(reader)
        reader.send_signal(signal.SIGINT)
        assert reader.wait(20) == -signal.SIGINT


@pytest.mark.needs("waits")
def test_a_writer_on_a_hard_mount_can_be_killed(own):
    root = own.folder("hard")
    code = "f = os.open(sys.argv[1], 1); print(); input(); os.write(f, b'new'); os.fsync(f)"
    with python(code, root / "f") as writer:
        writer.stdout.readline()
        own.server.kill()
        print(file=writer.stdin, flush=True)
        time.sleep(0.5)
        writer.kill()
        try:
            assert writer.wait(20) == -signal.SIGKILL
        finally:
            own.start_server()
    assert (root / "f").read_bytes() in (b"old", b"new")


@pytest.mark.needs("losing locks")
def test_io_fails_after_a_lock_was_lost(own, relay):
    root = own.mount(relay=relay).root
    with fails_with(errno.EIO, errno.ENOLCK, errno.ESTALE), opened(root / "f") as file:
        assert set_lock(file, fcntl.F_WRLCK)
        own.server.kill()
        own.start_server()
        os.pwrite(file, b"bad", 0)
        os.fsync(file)
    assert (root / "f").read_bytes() == b"old"


@pytest.fixture
def small_disk():
    # Not beneath tmp_path, which a login that is not root cannot enter.
    with tempfile.TemporaryDirectory() as point:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", point], check=True)
        yield point
        subprocess.run(["umount", "-l", point], check=True)


@pytest.mark.needs("at once")
def test_a_full_disk_is_reported(kind, small_disk):
    with Site(kind, parent=small_disk) as site:
        root = site.folder()
        # Samba's own files are on that disk too, and it cannot go on without room for them.
        (ballast := Path(small_disk, "ballast")).write_bytes(bytes(4 << 20))
        with fails_with(errno.ENOSPC), opened(root / "big") as file:
            for _ in range(400):
                os.write(file, b"x" * 65536)
        ballast.unlink()
        # First, since a recycle bin would keep it.
        os.truncate(root / "big", 0)
        os.unlink(root / "big")
        wait_until(lambda: not (site.disk / "big").exists(), "the file to go")
        (root / "next").write_bytes(data := b"fits" * (2 << 20))
        assert (site.disk / "next").read_bytes() == data


@pytest.mark.needs("at once")
def test_unmounting_without_the_server_names_unsent_files(own):
    mount = own.mount("timeo=2")
    with pytest.raises(OSError), opened(mount.root / "precious") as file:
        os.write(file, b"first")
        os.fsync(file)
        own.server.kill()
        os.write(file, b"unsent")
    mount.unmount()
    assert "precious" in mount.log
