"""`smbfuse pending` and `resolve`, and the alert on the desktop."""

import os
import subprocess
import time

import pytest

from tests.soak.writeback import tree
from tests.support.desktop import Bus
from tests.support.processes import wait_until
from tests.support.samba import Nas


def make_conflict(laptop, name="file"):
    laptop.cached(**{name: b"old"})
    laptop.cut()
    (laptop.top / name).write_bytes(b"ours")
    laptop.given(**{name: b"theirs"})
    assert len(laptop.back()) == 1


def states(laptop):
    return [
        (os.path.relpath(each["path"], laptop.top), each["state"], each.get("action"))
        for each in laptop.pending()
    ]


def test_pending_names_each_change_with_or_without_a_daemon(laptop):
    make_conflict(laptop)
    laptop.cached(gone=b"x", old=b"x", saved=b"x")
    laptop.run("offline", laptop.mount.path)
    laptop.sh("rm gone; mv old new; mkdir dir; echo x > dir/$'a\\e[2J'; echo y > t; mv t saved")
    expected = [
        ("dir", "waiting", "make"), ("dir/a\x1b[2J", "waiting", "write"),
        ("file", "conflict", None), ("gone", "waiting", "remove"), ("new", "waiting", "rename"),
        ("saved", "waiting", "write"),
    ]  # fmt: skip
    assert states(laptop) == expected
    text = laptop.run("pending", laptop.mount.path)
    assert "\x1b" not in text and f"new: rename (was {laptop.top}/old)" in text
    assert "is offline, so 6 changes wait" in laptop.run("sync", laptop.mount.path, code=32)
    laptop.mount.process.kill()
    laptop.mount.process.wait(10)
    assert states(laptop) == expected
    subprocess.run(["umount", "-c", "-l", laptop.mount.path], check=True)
    assert states(laptop) == expected


@pytest.mark.parametrize(
    ("choice", "left"),
    [("mine", [b"ours"]), ("theirs", [b"theirs"]), ("both", [b"theirs", b"ours"])],
)
def test_resolve_settles_a_conflict(laptop, choice, left):
    make_conflict(laptop)
    laptop.mount.remount()
    assert states(laptop) == [("file", "conflict", None)]
    said = laptop.run("resolve", laptop.top / "file", f"--{choice}")
    assert ("Nothing is discarded" if choice == "both" else "Discarding") in said
    assert [(laptop.disk / "file").read_bytes(), *laptop.copies()] == left
    assert laptop.pending() == []
    assert "has no conflict" in laptop.run("resolve", laptop.top / "file", "--mine", code=1)


def test_resolve_spares_a_version_that_it_has_not_listed(laptop):
    make_conflict(laptop)
    laptop.pending()
    laptop.given(file=b"their later work")
    assert "has changed since" in laptop.run("resolve", laptop.top / "file", "--mine", code=32)
    [copy] = laptop.top.glob("*conflict*")
    copy.write_bytes(b"our later work")
    assert "has changed since" in laptop.run("resolve", laptop.top / "file", "--theirs", code=32)
    assert laptop.mount.sync() == []
    assert sorted(tree(laptop.disk).values()) == [b"our later work", b"their later work"]
    assert laptop.pending()[0]["theirs"]["bytes"] == 16
    laptop.run("resolve", laptop.top / "file", "--mine")
    assert tree(laptop.disk) == {"file": b"our later work"}


def test_a_removal_that_met_their_edit_and_a_copy_removed_by_hand(laptop):
    make_conflict(laptop)
    next(laptop.top.glob("*conflict*")).unlink()
    assert laptop.mount.sync() == laptop.pending() == []
    (laptop.top / "file").read_bytes()
    laptop.cut()
    (laptop.top / "file").unlink()
    laptop.given(file=b"their next version")
    assert len(laptop.back()) == 1
    assert "Discarding their version" in laptop.run("resolve", laptop.top / "file", "--mine")
    assert tree(laptop.disk) == {}


def test_a_refusal_is_listed_with_its_reason_and_can_be_settled(laptop_of):
    laptop = laptop_of("samba", server=Nas())
    laptop.cached(a=b"old", b=b"old", c=b"old")
    laptop.cut()
    for name in "abc":
        (laptop.top / name).write_bytes(b"ours")
        (laptop.disk / name).chmod(0o644)
    assert len(laptop.back()) == 3
    assert [each["reason"] for each in laptop.pending()] == ["Permission denied"] * 3
    assert "still refuses" in laptop.run("resolve", laptop.top / "a", "--mine", code=32)
    assert "Discarding what you wrote" in laptop.run("resolve", laptop.top / "b", "--theirs")
    laptop.run("resolve", laptop.top / "c", "--both")
    assert laptop.copies() == [b"ours"]
    assert [(laptop.top / name).read_bytes() for name in "abc"] == [b"ours", b"old", b"old"]
    laptop.cut()
    laptop.mount.unmount()
    assert [(each["state"], each["reason"]) for each in laptop.pending()] == [
        ("refused", "Permission denied")
    ]
    laptop.mount.__enter__()
    (laptop.disk / "a").chmod(0o666)
    assert laptop.back() == []
    assert (laptop.disk / "a").read_bytes() == b"ours"


@pytest.mark.parametrize("kind", ["diod"], indirect=True)
def test_a_conflict_raises_one_notification(new_laptop):
    with Bus("notification_daemon") as bus:
        laptop = new_laptop(env=os.environ | {"DBUS_SESSION_BUS_ADDRESS": bus.address})
        make_conflict(laptop, "<b>file")
        wait_until(lambda: bus.calls("Notify"), "a notification")
        laptop.mount.remount()
        time.sleep(2)
        [call] = bus.calls("Notify")
        assert "&lt;b&gt;file" in call and "another client changed it" in call


@pytest.mark.parametrize(
    "script", ["rm d/a", "mv d/a d/a~; touch d/a; rm d/a~", "rm -r d; mkdir d"]
)
def test_mine_never_removes_our_file_of_a_name_that_we_used_again(laptop, script):
    laptop.cached(**{"d/a": b"old"})
    laptop.cut()
    laptop.sh(f"{script}; echo ours > d/a")
    laptop.given(**{"d/a": b"theirs"})
    laptop.back()
    laptop.sh("cat d/*conflict* >> d/a; rm d/*conflict*")
    assert laptop.mount.sync() == []
    assert [each for each in laptop.pending() if each["path"].endswith("/a")] == []
    laptop.run("resolve", laptop.top / "d/a", "--mine", code=1)
    assert (laptop.disk / "d/a").read_bytes() == b"theirsours\n"


def test_our_file_against_their_folder_becomes_a_conflict_copy(laptop):
    laptop.cached(**{"d/a": b"old"})
    laptop.cut()
    laptop.sh("rm -r d; echo ours > d")
    laptop.given(**{"d/new": b"theirs"})
    laptop.back()
    assert states(laptop) == [("d", "conflict", None)]
    assert "not empty" in laptop.run("resolve", laptop.top / "d", "--mine", code=32)
    assert (laptop.copies(), (laptop.disk / "d/new").read_bytes()) == ([b"ours\n"], b"theirs")


@pytest.mark.parametrize("is_killed", [False, True])
def test_an_append_is_not_joined_to_an_uncached_file_that_has_shrunk(new_laptop, is_killed):
    laptop = new_laptop("prefetch=off")
    laptop.given(log=b"first\n" * 5000)
    os.listdir(laptop.top)
    laptop.cut()
    laptop.sh("echo ours >> log")
    if is_killed:
        laptop.mount.kill_and_remount()
    laptop.given(log=b"theirs")
    assert len(laptop.back()) == 1
    assert "only a part" in laptop.run("resolve", laptop.top / "log", "--mine", code=32)
    assert ((laptop.disk / "log").read_bytes(), laptop.copies()) == (b"theirs", [b"ours\n"])
