"""What can be read offline, and that the rest never looks missing, empty or short."""

import errno
import json
import os
import random
import shutil
import time

import pytest

from tests.support.forked import RACY_SECONDS
from tests.support.processes import wait_until
from tests.support.samba import Samba

LARGE = random.Random(1).randbytes(3_500_000)


def errno_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno


def test_what_is_cached_can_be_read_and_the_rest_is_ehostdown(new_laptop):
    laptop = new_laptop("prefetch=off")
    top = laptop.top
    laptop.given(unread=b"never read", **{"unseen/deep": b"x"})
    laptop.given(small=b"small", large=LARGE, empty=b"")
    for name in ("small", "large"):
        (top / name).read_bytes()
    (top / "link").symlink_to("small")
    assert laptop.mount.sync() == []
    names = sorted(os.listdir(top))
    laptop.cut()
    for is_remounted in (False, True):
        if is_remounted:
            laptop.mount.kill_and_remount()
        laptop.mount.ask("unsettled", path="")
        assert sorted(os.listdir(top)) == names
        assert (top / "large").read_bytes() == LARGE
        assert [(top / name).read_bytes() for name in ("link", "empty")] == [b"small", b""]
        assert (top / "unread").stat().st_size == 10
        assert errno_of((top / "unread").read_bytes) == errno.EHOSTDOWN
        assert errno_of(os.listdir, top / "unseen") == errno.EHOSTDOWN
        assert errno_of(os.stat, top / "unseen/deep") == errno.EHOSTDOWN
        assert errno_of(os.rmdir, top / "unseen") == errno.EHOSTDOWN
        assert errno_of((top / "unseen/new").write_bytes, b"") == errno.EHOSTDOWN
        assert errno_of(os.stat, top / "absent") == errno.ENOENT
        assert laptop.sh("ls -l; df .")


def test_a_file_that_is_cached_in_part_is_never_short(new_laptop):
    laptop = new_laptop("prefetch=off")
    laptop.given(video=LARGE * 3)
    with open(laptop.top / "video", "rb", buffering=0) as video:
        head = video.read(4096)
    laptop.cut()
    laptop.mount.remount()
    with open(laptop.top / "video", "r+b", buffering=0) as video:
        assert video.read(4096) == head == LARGE[:4096]
        assert errno_of(os.pread, video.fileno(), 4096, 9_000_000) == errno.EHOSTDOWN
        # A conflict could not keep this version whole.
        assert errno_of(os.pwrite, video.fileno(), b"x", 0) == errno.EHOSTDOWN


def test_what_this_mount_has_delivered_can_be_read_offline(laptop):
    top = laptop.top
    laptop.cached(old=LARGE, **{"folder/inside": b"inside"})
    (top / "large").write_bytes(LARGE)
    (top / "small").write_bytes(b"first")
    assert laptop.mount.sync() == []
    laptop.sh("echo -n ' line' >> small; mv folder moved; chmod a-w large; truncate -s 3100000 old")
    with open(top / "old", "r+b") as old:
        old.seek(1_048_570)
        old.write(b"across two blocks")
    assert laptop.mount.sync() == []
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert sorted(os.listdir(top)) == ["large", "moved", "old", "small"]
    for name in ("large", "small", "old", "moved/inside"):
        assert (top / name).read_bytes() == (laptop.disk / name).read_bytes(), name


@pytest.mark.parametrize("size", [100, len(LARGE)])
def test_info_says_that_a_file_in_the_disk_cache_is_cached(new_laptop, size):
    def is_cached():
        return json.loads(laptop.run("info", laptop.top / "file", "--json"))["cached"]

    laptop = new_laptop(env=os.environ | {RACY_SECONDS: "0.02"})
    laptop.given(file=LARGE[:size])
    time.sleep(0.1)
    assert not is_cached()
    assert (laptop.top / "file").read_bytes() == LARGE[:size]
    assert is_cached()


@pytest.mark.parametrize("is_pinned", [False, True])
def test_a_hard_link_does_not_show_its_file_from_before_our_write(laptop, is_pinned):
    laptop.cached(a=b"one\n")
    if is_pinned:
        laptop.run("pin", laptop.top)
    laptop.sh("ln a b; echo two >> a")
    assert laptop.mount.sync() == []
    laptop.cut()
    laptop.mount.remount()
    assert laptop.sh("cat a") == "one\ntwo\n"
    said = laptop.sh("cat b 2>&1 || true")
    assert said in ("one\ntwo\n", "cat: b: Host is down\n")
    is_cached = json.loads(laptop.run("info", "--json", laptop.top / "b"))["cached"]
    assert is_cached == (said == "one\ntwo\n")
    wait_until(lambda: list(laptop.pins().values()) == [is_cached] * is_pinned, "the survey")
    assert laptop.back() == []
    laptop.mount.remount()
    if is_pinned:
        laptop.run("sync", laptop.mount.path)
    else:
        assert laptop.sh("cat b") == "one\ntwo\n"
    laptop.cut()
    assert laptop.sh("cat b") == "one\ntwo\n"


def test_a_folder_that_was_used_by_name_takes_new_files(laptop):
    laptop.given(**{"a/b/file": b"data"})
    assert (laptop.top / "a/b/file").read_bytes() == b"data"
    time.sleep(1)
    laptop.cut()
    (laptop.top / "a/b/new").write_bytes(b"new")
    assert laptop.back() == []
    assert (laptop.disk / "a/b/new").read_bytes() == b"new"


def test_what_another_client_was_seen_to_change_is_not_served(new_laptop):
    laptop = new_laptop("prefetch=off")
    laptop.cached(changed=b"old", removed=b"old", moved=b"moved")
    laptop.given(changed=b"newer")
    (laptop.disk / "removed").unlink()
    (laptop.disk / "moved").rename(laptop.disk / "renamed")
    laptop.mount.ask("unsettled", path="")
    time.sleep(1.2)
    assert sorted(os.listdir(laptop.top)) == ["changed", "renamed"]
    laptop.cut()
    laptop.mount.remount()
    assert errno_of((laptop.top / "changed").read_bytes) == errno.EHOSTDOWN
    assert errno_of(os.stat, laptop.top / "removed") == errno.ENOENT
    assert (laptop.top / "renamed").read_bytes() == b"moved"


@pytest.mark.parametrize("damage", ["delete", "garbage", "truncate"])
def test_a_damaged_cache_loses_no_change_and_invents_nothing(laptop, damage):
    laptop.cached(edited=LARGE, other=b"other")
    laptop.cut()
    with open(laptop.top / "edited", "r+b") as edited:
        edited.write(b"ours")
    laptop.mount.process.kill()
    for path in [each for each in (laptop.mount.state / "caches").rglob("*") if each.is_file()]:
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] + b"?" * (len(data) // 2) * (damage == "garbage"))
    if damage == "delete":
        shutil.rmtree(laptop.mount.state / "caches")
    laptop.mount.kill_and_remount()
    assert (laptop.top / "edited").read_bytes() == b"ours" + LARGE[4:]
    assert errno_of((laptop.top / "other").read_bytes) == errno.EHOSTDOWN
    laptop.given(edited=b"theirs")
    assert len(laptop.back()) == 1
    assert laptop.copies() == [b"ours" + LARGE[4:]]


def test_a_read_only_mount_works_offline(new_laptop):
    laptop = new_laptop("ro")
    laptop.cached(film=LARGE)
    laptop.cut()
    laptop.mount.remount()
    assert (laptop.top / "film").read_bytes() == LARGE
    assert errno_of((laptop.top / "new").write_bytes, b"") == errno.EROFS


def test_a_share_that_forbids_copies_gets_none(laptop_of):
    laptop = laptop_of("samba", server=Samba(share_settings={"csc policy": "disable"}))
    laptop.cached(secret=b"the secret plan")
    (laptop.top / "ours").write_bytes(b"our secret plan")
    assert laptop.mount.sync() == []
    assert "forbids offline copies" in laptop.run("pin", laptop.top, code=32)
    laptop.run("unpin", laptop.top)
    laptop.cut()
    laptop.mount.remount()
    stored = [each for each in (laptop.mount.state / "caches").rglob("*") if each.is_file()]
    assert not any(b"secret" in each.read_bytes() for each in stored)
    assert errno_of((laptop.top / "secret").read_bytes) == errno.EHOSTDOWN


def test_eviction_spares_the_folders_that_lead_to_cached_files(new_laptop):
    laptop = new_laptop("diskcache_limit=16M", "prefetch=off")
    laptop.given(**{f"file{number}": LARGE[number:] for number in range(8)})
    # The disk cache stores no file that has only just been changed.
    time.sleep(3)
    for number in range(8):
        (laptop.top / f"file{number}").read_bytes()
    laptop.cut()
    laptop.mount.remount()
    assert laptop.top.name in os.listdir(laptop.mount.root)
    assert len(os.listdir(laptop.top)) == 8
    assert laptop.sh("cat file* 2>/dev/null | wc -c") != "0\n"


def test_going_offline_stores_what_has_just_been_seen(new_laptop, tmp_path):
    # The daemon would otherwise store it a moment later anyway, and the test would be a race.
    (tmp_path / "sitecustomize.py").write_text(
        "from smbfuse.backends.offline import replica\nreplica._GATHER_SECONDS = 60\n"
    )
    search = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    laptop = new_laptop("prefetch=off", "actimeo=0.1", env=os.environ | {"PYTHONPATH": search})
    laptop.sh("touch old; sync .")
    laptop.mount.sync()
    laptop.given(new=b"x")
    time.sleep(0.3)
    assert sorted(os.listdir(laptop.top)) == ["new", "old"]
    laptop.cut()
    time.sleep(0.5)
    laptop.mount.kill_and_remount()
    assert (laptop.top / "new").stat().st_size == 1


def test_our_write_through_one_hard_link_is_no_conflict_for_the_other(laptop):
    laptop.cached(a=b"old")
    laptop.sh("ln a b; printf + >> b")
    assert laptop.mount.sync() == []
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert laptop.sh("stat -c %s a; rm a") == "4\n"
    assert laptop.back() == []
    assert os.listdir(laptop.disk) == ["b"]


def test_a_file_still_counts_as_linked_after_our_write(laptop):
    laptop.given(a=b"old")
    os.link(laptop.disk / "a", laptop.disk / "b")
    laptop.sh("ls -l; cat a b; printf X | dd of=a conv=notrunc status=none")
    assert laptop.mount.sync() == []
    laptop.cut()
    for name in "ab":
        assert "Host is down" in laptop.sh(f"(/bin/echo more >> {name}) 2>&1 || true")


def test_a_link_count_holds_for_all_the_names_of_a_file(laptop):
    """An SMB listing has no link counts, so the server has given one only for the name `a`."""
    laptop.given(a=b"old\n")
    os.link(laptop.disk / "a", laptop.disk / "b")
    laptop.sh("cat a; sleep 1")
    laptop.cut()
    laptop.mount.remount()
    # A journaled write would be dropped with the name `b`, and never reach `a`.
    assert "Host is down" in laptop.sh("(/bin/echo more >> b) 2>&1 || true; rm b")
    assert laptop.back() == []
    assert os.listdir(laptop.disk) == ["a"]
    assert (laptop.disk / "a").read_bytes() == b"old\n"
