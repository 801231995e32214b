"""`smbfuse pin`, `unpin`, and the pins in `smbfuse cache`."""

import os
import pty
import random
import subprocess
import time

import pytest

from tests.soak.writeback import tree
from tests.support.mounts import command
from tests.support.processes import wait_until

LARGE = random.Random(3).randbytes(2_200_000)


def test_a_pinned_tree_is_all_there_offline(laptop):
    laptop.given(**{f"p/d{n % 5}/e/f{n}": bytes([n]) * n * 50 for n in range(60)})
    laptop.given(**{"p/large": LARGE, "single": b"single", "cafe\u0301/x": b"x"})
    with laptop.site.new_mount() as other:
        (other.root / laptop.top.name / "p/link").symlink_to("large")
    laptop.run("pin", *(laptop.top / name for name in ("p", "single", "caf\u00e9")))
    assert laptop.pins() == {"p": True, "single": True, "cafe\u0301": True}
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert tree(laptop.top) == tree(laptop.disk)
    assert "pinned" in (text := laptop.run("cache", laptop.mount.path)) and "61 files" in text


def test_pinned_data_is_never_evicted_until_it_is_unpinned(new_laptop):
    """Eviction spares files that have been read back, up to half of the limit. The unpinned file
    is larger than that, so that it goes however often it has been read."""
    laptop = new_laptop("diskcache_limit=9M")
    flood = {f"flood{n}": LARGE[n : n + 900_000] for n in range(16)}
    laptop.given(kept=LARGE, freed=(LARGE * 3)[: 5 << 20], **flood)
    laptop.run("pin", laptop.top / "kept", laptop.top / "freed")
    laptop.run("unpin", laptop.top / "freed")
    assert laptop.pins() == {"kept": True}
    for name, data in flood.items():
        assert (laptop.top / name).read_bytes() == data
        # The cache stores in the background, and skips data while it is behind.
        laptop.run("info", laptop.top / name)
    laptop.cut()
    laptop.mount.remount()
    assert (laptop.top / "kept").read_bytes() == LARGE
    with pytest.raises(OSError, match="Host is down"):
        (laptop.top / "freed").read_bytes()


def test_a_pin_that_does_not_fit_is_refused_with_the_sizes(new_laptop):
    laptop = new_laptop("diskcache_limit=3M")
    laptop.given(a=LARGE, b=LARGE)
    laptop.run("pin", laptop.top / "a")
    said = laptop.run("pin", laptop.top / "b", code=32)
    assert "needs 2.1 MiB" in said and "2.7 MiB for pins" in said and said.count("\n") == 1
    assert laptop.pins() == {"a": True}


def test_sync_refreshes_pins(laptop):
    laptop.given(changed=b"old", removed=b"old")
    laptop.run("pin", laptop.top)
    laptop.given(changed=LARGE, **{"new/file": b"new"})
    (laptop.disk / "removed").unlink()
    laptop.run("sync", laptop.mount.path)
    laptop.cut()
    assert tree(laptop.top) == tree(laptop.disk)


def test_pins_are_refreshed_in_the_background_and_follow_our_renames(laptop):
    laptop.given(**{"p/file": b"old"})
    laptop.run("pin", laptop.top / "p")
    (laptop.top / "p").rename(laptop.top / "q")
    laptop.cut()
    laptop.given(**{"q/file": LARGE})
    before = laptop.relay.bytes_down()
    assert laptop.back() == []
    wait_until(lambda: laptop.relay.bytes_down() > before + len(LARGE), "the fetch", seconds=40)
    wait_until(lambda: laptop.pins() == {"q": True}, "the pin")
    laptop.cut()
    assert (laptop.top / "q/file").read_bytes() == LARGE


def test_the_old_version_stays_until_the_new_one_is_here(laptop):
    laptop.given(file=b"old")
    laptop.run("pin", laptop.top / "file")
    laptop.given(file=LARGE)
    laptop.mount.ask("unsettled", path="")
    assert (laptop.top / "file").stat().st_size == len(LARGE)
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert (laptop.top / "file").read_bytes() in (b"old", LARGE)


def test_a_cleared_cache_keeps_its_pins_and_fetches_them_again(laptop):
    laptop.given(file=LARGE)
    laptop.run("pin", laptop.top)
    assert "NOT complete" in laptop.run("cache", laptop.mount.path, "--clear")
    laptop.run("sync", laptop.mount.path)
    assert laptop.pins() == {"": True}
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert (laptop.top / "file").read_bytes() == LARGE


def test_mistakes_get_one_line(laptop, tmp_path):
    laptop.given(**{"p/file": b"x", "far": b"x"})
    laptop.run("pin", laptop.top / "p")
    assert "No such file" in laptop.run("pin", laptop.top / "absent", code=32)
    assert "is not in an smbfuse" in laptop.run("pin", tmp_path, code=1)
    assert f"a part of {laptop.top}/p" in laptop.run("unpin", laptop.top / "p/file", code=1)
    with laptop.site.new_mount() as plain:
        assert "not mounted with offline" in laptop.run("pin", plain.path, code=1)
        assert "not mounted with offline" in laptop.run("offline", plain.path, code=1)
    laptop.cut()
    assert "the mount is offline" in laptop.run("pin", laptop.top / "far", code=32)


def test_pin_shows_a_bar_and_stops_at_a_signal(laptop):
    laptop.given(**{f"f{n}": LARGE for n in range(40)})
    ours, theirs = pty.openpty()
    with subprocess.Popen([command("smbfuse"), "pin", laptop.top], stderr=theirs) as pinning:
        os.close(theirs)
        assert b"files," in os.read(ours, 4096)
        pinning.terminate()
    os.close(ours)
    laptop.run("pin", laptop.top)
    assert laptop.pins() == {"": True}


@pytest.mark.parametrize("way", ["append", "save"])
def test_a_pin_never_goes_back_to_before_a_change_that_had_no_answer(laptop, way):
    names = [f"p/f{n}" for n in range(60)]
    laptop.cached(**dict.fromkeys(names, b"old\n"))
    laptop.run("pin", laptop.top / "p")
    laptop.cut()
    for name in names:
        if way == "append":
            with open(laptop.top / name, "ab") as file:
                file.write(b"new\n")
        else:
            (laptop.top / "p/new").write_bytes(b"old\nnew\n")
            (laptop.top / "p/new").rename(laptop.top / name)
    laptop.relay.resume()
    laptop.site.revive()
    laptop.mount.ask("online")
    deadline = time.monotonic() + 30
    while not any((laptop.disk / name).stat().st_size > 4 for name in names[::5]):
        assert time.monotonic() < deadline
    laptop.mount.kill_and_remount()
    assert laptop.back() == []
    laptop.cut()
    said = [laptop.sh(f"cat {name} 2>&1 || true") for name in names]
    missing = [each for each in said if each != "old\nnew\n"]
    assert all(each.endswith("Host is down\n") for each in missing)
    if missing:
        wait_until(lambda: laptop.pins() == {"p": False}, "the pin to count as incomplete")
