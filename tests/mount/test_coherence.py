"""Changes made elsewhere show in time, with prefetch at work."""

import contextlib
import errno
import os
import time

import pytest

from tests.support.checks import fails_with, sh
from tests.support.mounts import status_of
from tests.support.processes import wait_until
from tests.support.smb_peer import READ, Peer

LONG = ("actimeo=60", "closetimeo=60")


def prefetch(place, top, age=0.0):
    """Read the first files of a folder, and wait until the rest are fetched ahead."""
    for number in range(10):
        (place.disk / f"f{number}").write_text("old")
    time.sleep(age)
    # Little is fetched ahead of a slow reader, and a busy machine can make `cat` one. So it may
    # have to start again, once the mount has forgotten its pace.
    for _ in range(10):
        sh("ls; cat f0 f1 f2", top)
        with contextlib.suppress(TimeoutError):
            wait_until(lambda: status_of(top)["prefetched"] >= 7, "the prefetch", 4)
            return
    pytest.fail("the files were never fetched ahead")


@pytest.mark.on("samba")
@pytest.mark.needs("at once")
def test_a_closed_write_on_one_mount_is_read_at_once_on_another(place):
    reader = place.through(*LONG)
    prefetch(place, reader)
    for number in [9, 1, *range(10)] * 3:
        text = os.urandom(1 + number % 2).hex()
        (place.path / f"f{number}").write_text(text)
        assert (reader / f"f{number}").read_text() == text


@pytest.mark.on("samba")
@pytest.mark.needs("sole opener")
# A file that was not written just before its prefetch stays open longer, to be revalidated.
@pytest.mark.parametrize("age", [0.0, 0.3])
def test_a_cached_handle_is_in_no_other_clients_way(place, age):
    # These ask for no handle back before a folder's rename, which has to outwait them.
    must_outwait = place.kind in ("ksmbd-leases", "windows")
    # Each age has its own mount, or it would wait for the other's listing to expire.
    other = place.through(copy=1) if must_outwait else place.through(*LONG, copy=1 + bool(age))
    prefetch(place, other, age)
    sh("rm f0 f5; mv f1 moved; mv f6 f7; mv f8 f2", place.path)
    with (
        contextlib.closing(Peer.of(place.site.server)) as peer,
        peer.open(f"{place.disk.name}/f9", sharing=0),
    ):
        assert (place.disk / "f9").exists()
    place.path.rename(renamed := place.path.with_suffix(".moved"))
    assert sorted(os.listdir(place.disk.with_name(renamed.name))) == [
        "f2",
        "f3",
        "f4",
        "f7",
        "f9",
        "moved",
    ]


@pytest.mark.on("samba", "diod")
def test_edits_on_the_servers_disk_show_within_the_timeout(place, top):
    prefetch(place, top)
    assert not (top / "new").exists()
    with (top / "f3").open("rb", buffering=0) as held:
        assert held.read() == b"old"
        time.sleep(0.02)
        sh(
            "for f in f1 f3 f8; do printf NEW 1<> $f; done; rm f4; touch new; echo longer > f9",
            place.disk,
        )
        time.sleep(1.05)
        assert os.pread(held.fileno(), 9, 0) == b"NEW"
    assert sh("ls; cat f*", top) == sh("ls; cat f*", place.disk)


@pytest.mark.on("samba", "diod")
@pytest.mark.needs("actimeo=0")
def test_actimeo_0_and_cache_none_show_changes_at_once(place):
    top = place.through("actimeo=0", "cache=none")
    for text in ("one", "second"):
        (place.disk / text).write_text(text)
        (place.disk / "f").write_text(text)
        assert sh("ls; cat f", top) == sh("ls; cat f", place.disk)


@pytest.mark.on("samba")
def test_cp_within_a_share_copies_on_the_server(place, top):
    (place.disk / "f").write_bytes(os.urandom(5 << 20))
    before = status_of(top)
    sh("cp f g", top)
    after = status_of(top)
    assert [after[key] - before[key] for key in ("bytes_read", "bytes_written")] == [0, 0]
    assert sh("cmp f g", place.disk) == ""


@pytest.mark.on("samba", "smb1")
def test_another_clients_deny_mode_is_ebusy(place):
    (place.disk / "f").touch()
    with (
        contextlib.closing(Peer.of(place.site.server)) as peer,
        peer.open(f"{place.disk.name}/f", READ, READ),
    ):
        (path := place.minding_deny_modes / "f").read_bytes()
        for action in (path.unlink, lambda: path.write_text("x")):
            with fails_with(errno.EBUSY):
                action()


@pytest.mark.on("ksmbd")
def test_a_folder_that_changes_while_it_is_asked_about_stays_the_same_folder(place, programs):
    """ksmbd gives the ctime of the open for the creation time, beside the ctime of the query."""
    user, churner = programs(place.through("actimeo=0")), programs(place.disk)
    churner.start_repeating("write('f', b''); os.unlink('f'); time.sleep(0.004)")
    outcome = user.attempt("for _ in range(300): os.stat('.')", 300)
    assert (outcome, churner.stop_repeating()) == ("ok", "ok")
