"""What a second run takes from the server, and what a cache shows of itself."""

import json
import os
import stat
import time

import pytest

from tests.support.checks import contents, opened, sh
from tests.support.processes import wait_until
from tests.support.relay import Relay
from tests.support.samba import Samba

MIB = 1 << 20
TREE = {f"d{a}/e{b}/f{c}": 100_000 for a in range(2) for b in range(3) for c in range(4)}


def second_run(bench, *options):
    bench.given(**TREE, large=3 * MIB, empty=0)
    for _ in "12":
        with bench.mounted(*options) as mount:
            assert contents(mount.top) == contents(bench.disk)
            moved, status = mount.moved(), mount.status()
    assert moved < 0.02 * (sum(TREE.values()) + 3 * MIB)
    assert status["disk_cache_hit_rate"] == 1


@pytest.mark.parametrize("options", [(), ("writeback",), ("notify",)], ids=str)
def test_a_second_mount_fetches_no_data(bench, options):
    second_run(bench, *options)


@pytest.mark.parametrize("server", ["smb1", "samba+host", "windows", "samba-4.22+posix"])
def test_a_second_mount_of_another_kind_fetches_no_data(new_bench, server):
    second_run(new_bench(server))


@pytest.mark.parametrize(("policy", "hit_rate"), [("manual", 1), ("disable", 0)])
def test_behind_a_dfs_link_the_target_decides_what_is_cached(new_bench, tmp_path, policy, hit_rate):
    (tmp_path / "f").write_bytes(data := os.urandom(100_000))
    shares = {"target": {"path": tmp_path, "csc policy": policy}}
    bench = new_bench("samba", server=Samba({}, {"msdfs root": "yes"}, shares))
    (bench.disk / "link").symlink_to("msdfs:127.0.0.1\\target")
    bench.settle()
    for rate in (0, hit_rate):
        with bench.mounted() as mount:
            assert (mount.top / "link/f").read_bytes() == data
            assert mount.status()["disk_cache_hit_rate"] == rate


def test_after_one_listing_a_folders_files_and_links_need_no_request(bench):
    bench.given(**{f"f{number}": 200_000 for number in range(5)})
    with bench.mounted() as mount:
        (mount.top / "link").symlink_to("f1")
    bench.settle()
    with bench.mounted() as mount:
        contents(mount.top)
        wait_until(lambda: len(bench.stored()) == 6, "the link to be stored")
    with bench.mounted("actimeo=60", "prefetch=off") as mount:
        names = os.listdir(mount.top)
        before = mount.status()["requests"]
        assert os.readlink(mount.top / "link") == "f1"
        assert mount.status()["requests"] == before
        # A program that is held up has its file opened on the server, so the best try counts.
        costs = []
        for name in set(names) - {"link"}:
            before = mount.status()["requests"]
            assert (mount.top / name).read_bytes() == (bench.disk / name).read_bytes()
            costs.append(mount.status()["requests"] - before)
        assert min(costs) == 0


def test_a_known_tree_is_listed_at_once(bench):
    deep = "/".join("abcdefghijkl")
    bench.given(**{f"{deep}/f": 10})
    trips = []
    with Relay(bench.site.server.port, 0.03) as relay:
        for _ in "12":
            with bench.mounted("actimeo=60", relay=relay) as mount:
                before = relay.round_trips()
                assert sh("find -type f", mount.top) == f"./{deep}/f\n"
                trips.append(relay.round_trips() - before)
    assert trips[1] < trips[0] / 2


def test_seeking_fetches_and_keeps_only_what_is_read(bench):
    bench.given(video=40 * MIB)
    data = (bench.disk / "video").read_bytes()
    for most in (2 * MIB, 50_000):
        with bench.mounted() as mount, opened(mount.top / "video", os.O_RDONLY) as file:
            for offset in (30 * MIB - 5000, 7 * MIB + 1, 0):
                assert os.pread(file, 20_000, offset) == data[offset : offset + 20_000]
            assert mount.moved() < most
    assert sum(path.stat().st_size for path in bench.stored()) < 2 * MIB
    bench.read("video")


def test_a_large_file_that_stays_open_goes_on_using_the_cache(bench):
    bench.given(video=8 * MIB)
    bench.read("video")
    with bench.mounted("actimeo=0.3") as mount, open(mount.top / "video", "rb", 0) as file:
        parts = []
        while part := file.read(MIB):
            parts.append(part)
            time.sleep(0.35)
        assert b"".join(parts) == (bench.disk / "video").read_bytes()
        assert mount.moved() < 4 * MIB


def test_two_mounts_share_a_cache(bench):
    bench.given(one=MIB, two=MIB)
    with bench.mounted() as first, bench.mounted() as second:
        (first.top / "one").read_bytes()
        (second.top / "two").read_bytes()
        wait_until(lambda: sum(path.stat().st_size for path in bench.stored()) > 2 * MIB, "both")
        assert sorted(bench.report()["mountpoints"]) == sorted([str(first.path), str(second.path)])
    assert bench.read("one", "two") < 50_000


def test_the_commands_show_and_empty_a_cache(bench):
    bench.given(f=MIB, g=10)
    bench.read("f", "g")
    report = bench.report()
    assert (report["files"], report["mountpoints"], report["version"]) == (2, [], 1)
    assert MIB < report["bytes"] < 2 * MIB < report["limit_bytes"]
    assert "2 files" in bench.run(report["source"]).stdout
    with bench.mounted() as mount:
        (mount.top / "f").read_bytes()
        assert "disk hits     100%" in mount.run("status").stdout
        assert json.loads(bench.run(mount.path, "--clear", "--json").stdout)[0]["files"] == 0
        assert contents(mount.top) == contents(bench.disk)
        assert mount.moved() > MIB
    assert bench.report()["files"] == 2
    assert bench.run(report["folder"], "--clear").returncode == 0
    assert bench.stored() == []
    for words in (["--clear"], ["/no/such/place", "--clear"], [bench.disk, "--clear"]):
        done = bench.run(*words)
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)


def test_a_cache_is_private_and_is_found_wherever_it_is(bench, tmp_path):
    bench.given(f=10)
    bench.read("f", options=[f"diskcache_dir={tmp_path}/new"])
    for path in tmp_path.rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
    assert f"{tmp_path}/new/" in bench.run().stdout


def test_only_a_place_that_the_user_chose_can_fail_the_mount(bench, tmp_path):
    bench.given(f=10)
    (tmp_path / "file").touch()
    with pytest.raises(AssertionError, match=r"cannot use the cache .* diskcache_dir="):
        bench.read("f", options=[f"diskcache_dir={tmp_path}/file"])
    (bench.caches / "smbfuse").touch()
    with bench.mounted() as mount:
        assert contents(mount.top) == contents(bench.disk)
        assert "going on without it" in mount.log


@pytest.mark.parametrize("server", ["samba", "smb1", "samba+host"])
def test_a_share_that_forbids_offline_copies_gets_none(new_bench, server):
    samba = Samba({"server min protocol": "NT1"}, {"csc policy": "disable"})
    bench = new_bench(server, server=samba)
    bench.given(**TREE)
    with bench.mounted() as mount:
        assert contents(mount.top) == contents(bench.disk)
        assert mount.log.count("forbids offline copies") == 1
    assert not any(b"f0" in path.read_bytes() for path in bench.caches.rglob("listing"))
    assert bench.stored() == []
