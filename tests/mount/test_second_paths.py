"""One file that two paths lead to has one inode number, and two files with one id have two."""

import contextlib
import os
import subprocess

import pytest

from tests.support.checks import contents, opened, sh
from tests.support.mounts import mount_smb
from tests.support.processes import wait_until
from tests.support.samba import Samba
from tests.support.sites import Site

following_links = pytest.mark.on("samba", "samba-4.22", "smb1", "nas", "windows", alone=True)


def assert_is_one_file(top, one, other):
    """`cp` truncates its target first, unless the inode numbers show that it is the source."""
    copy = subprocess.run(["cp", one, other], cwd=top, capture_output=True, text=True, timeout=60)
    assert (top / one).read_text() == "precious\n"
    assert copy.returncode == 1 and "are the same file" in copy.stderr


@following_links
@pytest.mark.parametrize("first", ["true", "ls -lR"], ids=["looked up", "listed"])
@pytest.mark.parametrize("other", ["alias/f", "link", "alias/self/f"])
def test_cp_spares_a_file_behind_a_link_on_the_servers_disk(place, other, first):
    sh("mkdir real; ln -s real alias; echo precious >real/f; ln -s real/f link", place.disk)
    if "self" in other:
        (place.disk / "real/self").symlink_to(".")
        first = first.replace("-lR", "-l . real alias alias/self")
    sh(first, place.path)
    assert_is_one_file(place.path, "real/f", other)


@following_links
@pytest.mark.parametrize("options", [(), ("noserverino",), ("nobrl",)])
def test_cp_spares_the_files_behind_many_links(place, options):
    sh("for n in $(seq 40); do mkdir real$n; ln -s real$n alias$n; done", place.disk)
    sh("for d in real*; do echo precious | tee $d/f >$d/g; done", place.disk)
    top = place.through(*options)
    sh("ls -lR", top)
    for name in "fg":
        assert_is_one_file(top, f"real9/{name}", f"alias9/{name}")


@following_links
def test_a_file_that_we_are_writing_is_one_file_by_both_paths(place):
    sh("mkdir real; ln -s real alias", place.disk)
    with opened(place.path / "real/f") as file:
        os.write(file, b"precious\n")
        wait_until((place.path / "alias/f").exists, "the second path")
        assert_is_one_file(place.path, "real/f", "alias/f")
        sh("echo more >>alias/f", place.path)
        assert os.pread(file, 99, 0) == b"precious\nmore\n"
    assert contents(place.disk / "real") == {"f": b"precious\nmore\n"}


@following_links
@pytest.mark.needs("sole opener")
@pytest.mark.needs("actimeo=0")
def test_a_second_path_follows_a_save_by_rename(place):
    sh("mkdir real; ln -s real alias; echo old >real/f", place.disk)
    top = place.through("actimeo=0")
    sh("cmp real/f alias/f; echo precious >real/new; mv real/new real/f", top)
    assert contents(place.disk / "real") == {"f": b"precious\n"}
    assert_is_one_file(top, "real/f", "alias/f")
    sh("rm alias/f", top)
    assert contents(place.disk / "real") == {}


@following_links
@pytest.mark.parametrize("other", ["alias/f", "hard"])
def test_a_listing_from_before_a_write_does_not_split_the_file(place, other):
    """Samba works a creation time out from the other times, until we store one with a write."""
    sh("mkdir real; ln -s real alias; printf pre >real/f; touch -d @9 real/f", place.disk)
    if other == "hard":
        os.link(place.disk / "real/f", place.disk / "hard")
    sh("for n in $(seq 9); do touch real/$n $n; done", place.disk)
    top = place.site.folder("actimeo=60") / place.disk.name
    # So many lookups have the mount list both folders, of which the kernel learns nothing.
    sh("for n in $(seq 9); do stat $n alias/$n; done; echo cious >>real/f", top)
    assert_is_one_file(top, "real/f", other)


@following_links
@pytest.mark.parametrize("other", ["alias/f", "link"])
@pytest.mark.parametrize("holding", ["true", "exec 3<real/f"], ids=["closed", "open"])
@pytest.mark.parametrize("direction", [1, -1], ids=["onto it", "from it"])
@pytest.mark.needs("sole opener")
def test_a_cached_second_path_follows_our_own_save(place, other, holding, direction):
    sh("mkdir real; ln -s real alias; echo old >real/f; ln -s real/f link", place.disk)
    copy = "cp {} {}".format(*("real/f", other)[::direction])
    said = sh(
        f"cat real/f {other}; ls -l . alias; {holding}; echo precious >real/n; mv real/n real/f;"
        f"{copy} 2>&1 || true",
        place.path,
    )
    assert "are the same file" in said
    assert (place.disk / "real/f").read_text() == "precious\n"


@following_links
def test_our_new_file_is_listed_by_a_second_path_to_its_folder(place):
    sh("mkdir real; ln -s real alias", place.disk)
    sh("ls real alias; echo precious >real/f; rsync -r --delete alias/ real/", place.path)
    assert contents(place.disk / "real") == {"f": b"precious\n"}


@contextlib.contextmanager
def mounted(*words):
    subprocess.run(["mount", *words], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "-l", words[-1]], check=True)


@pytest.mark.on("samba", "smb1", "diod", alone=True)
def test_cp_spares_a_file_behind_a_bind_mount_on_the_server(place):
    sh("mkdir real alias; echo precious >real/f", place.disk)
    with mounted("--bind", place.disk / "real", place.disk / "alias"):
        assert_is_one_file(place.path, "real/f", "alias/f")


@pytest.mark.on("samba", "smb1", alone=True)
def test_files_that_share_an_id_a_size_and_a_time_stay_apart(place):
    """As a snapshot's files do. Each new tmpfs counts its inodes from the start."""
    sh("mkdir a b", place.disk)
    with (
        mounted("-t", "tmpfs", "tmpfs", place.disk / "a"),
        mounted("-t", "tmpfs", "tmpfs", place.disk / "b"),
    ):
        sh(
            "for d in a b; do for n in f g; do echo same >$d/$n; touch -d @9 $d/$n; done; done",
            place.disk,
        )
        assert len(set(sh("stat -c %i a/f b/f", place.disk).split())) == 1
        assert len(set(sh("stat -c %i a/f b/f a/g b/g", place.path).split())) == 4
        with opened(place.path / "a/f") as one, opened(place.path / "b/f") as other:
            os.write(one, b"ours")
            assert os.read(other, 9) == b"same\n"
        assert sh("cat a/f b/f", place.disk) == "ours\nsame\n"


@pytest.mark.on("samba", alone=True)
def test_cp_spares_a_file_that_two_shares_hold(kind, tmp_path):
    (inner := tmp_path / "inner").mkdir()
    (inner / "f").write_text("precious\n")
    shares = {
        name: {"path": path, "read only": "no"} for name, path in (("a", tmp_path), ("b", inner))
    }
    with Site(kind, server=Samba(shares=shares, share_settings={"msdfs root": "yes"})) as site:
        for name in shares:
            (site.disk / name).symlink_to(f"msdfs:127.0.0.1\\{name}")
        host = site.server.source.removesuffix("/share")
        with mount_smb(site.server, source=host) as whole:
            for top in (site.folder(), whole.path):
                assert_is_one_file(top, "a/inner/f", "b/f")
                sh("echo one >b/f; echo two >>a/inner/f; chmod u+w b/f; sync b/f", top)
                assert (inner / "f").read_text() == "one\ntwo\n"
                sh("echo precious >a/inner/f; sync a/inner/f", top)
