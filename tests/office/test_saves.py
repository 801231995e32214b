"""A save keeps the file's ACL, as smbcacls and smbclient see it."""

import contextlib
import os
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.names import saves
from smbfuse.vfs.nodes.inode import Inode
from tests.office.conftest import deliver, mounted, sh, smbfuse
from tests.support.mounts import mount_smb
from tests.support.office import COLLEAGUE, ME, OUTSIDER, PRIVATE, Office
from tests.support.processes import wait_until
from tests.support.relay import Relay
from tests.support.samba import Samba

SAVES = {
    "sed": "sed -i s/old/new/ f",
    "vim": "vim.tiny -es -u NONE -c 'set nocp bkc=no wb' -c %s/old/new/ -c wq f",
    "backup kept": "mv f f~; echo new > f",
    "backup removed": "mv f f~; echo new > f; rm f~",
    "backup removed first": "mv f f~; rm f~; echo new > f",
    "two renames": "echo new > tmp; mv f f.bak; mv tmp f; rm f.bak",
    "twice": "sed -i s/old/x/ f; mv f f~; echo y > f; mv -f f f~; echo z > f; sed -i s/z/new/ f",
    "open meanwhile": "exec 3<f; sed -i s/old/new/ f",
    "from another folder": "mkdir d; echo new > d/tmp; mv d/tmp f",
    "large": "(echo new; head -c 600000 /dev/zero) > tmp; mv tmp f",
    "edited first": "echo old > t; sed -i s/old/new/ t; mv t f",
    "then moved": "sed -i s/old/new/ f; mv f g; sleep 0.1; mv g f",
}
READER = f"OFFICE\\{ME}:ALLOWED/0x0/READ"
EVERY_SAVE = [(way, save) for way in ("plain", "writeback", "smb1") for save in SAVES]
EVERY_SAVE += [(way, save) for way in ("host", "offline") for save in ("sed", "vim")]


def private_file(office, **keywords):
    folder = office.new_folder(**keywords)
    office.put(f"{folder}/f")
    office.set_acl(f"{folder}/f")
    return folder


def is_kept(office, path):
    return office.acl(path) == PRIVATE and (office.root / path).read_bytes()[:4] == b"new\n"


@pytest.mark.parametrize(("way", "save"), EVERY_SAVE)
def test_a_save_keeps_the_acl(office, mounts, way, save):
    folder, mount = private_file(office, marks_inherited=save == "sed"), mounts(way)
    # With writeback, only changes after a folder's first are journaled.
    sh(mount.root / folder, f"touch first; {SAVES[save]}")
    deliver(mount)
    assert is_kept(office, f"{folder}/f")
    assert mount.status()["acl_failures"] == 0


@pytest.mark.parametrize("way", ["plain", "writeback"])
def test_after_a_save_the_colleague_can_write_and_nobody_else_can_read(office, mounts, way):
    folder, mount = private_file(office), mounts(way)
    sh(mount.root / folder, SAVES["sed"])
    deliver(mount)
    assert not office.smbclient(OUTSIDER, f"get {folder}/f /dev/null")
    office.put(f"{folder}/f", "theirs", COLLEAGUE)


@pytest.mark.parametrize("way", ["smb1", "plain"])
def test_saves_keep_their_acls_when_the_server_runs_out_of_handles(way):
    with Office({"max open files": 130}) as office, Relay(office.port) as relay:
        folder = private_file(office)
        disk, names = office.root / folder, [f"f{n}" for n in range(300)]
        sh(disk, f"for name in {' '.join(names)}; do cp -a f $name; done")
        for name in names:
            os.setxattr(disk / name, "security.NTACL", os.getxattr(disk / "f", "security.NTACL"))
        options = ["vers=1.0"] * (way == "smb1")
        with mounted(office, "offline", "prefetch=off", *options, port=relay.port) as mount:
            top = mount.root / folder
            os.listdir(top)
            mount.ask("offline")
            for name in names:
                (top / name).rename(top / "backup")
                (top / name).write_text("new\n")
                (top / "backup").unlink()
            mount.ask("online")
            assert mount.sync() == []
            assert mount.status()["acl_failures"] == 0
        assert {(disk / name).read_text() for name in names} == {"new\n"}
        assert all(is_kept(office, f"{folder}/{name}") for name in names[::30])


def test_a_save_keeps_the_acl_while_a_colleague_has_the_file_open(office, mounts):
    folder = private_file(office)
    with office.holding_open(f"{folder}/f"):
        said = sh(mounts().root / folder, f"{SAVES['sed']} 2>&1 || true")
    assert is_kept(office, f"{folder}/f") or "busy" in said


@pytest.mark.parametrize("way", ["plain", "writeback"])
def test_a_file_from_a_public_folder_does_not_open_up_a_private_one(office, mounts, way):
    public, private = office.new_folder(), office.new_folder()
    office.smbcacls(private, "-D", "ACL:Everyone:ALLOWED/OI|CI/FULL")
    office.mark_inherited(private)
    office.put(f"{private}/f")
    [inherited] = office.acl(f"{private}/f")
    assert "/I/" in inherited
    sh(mounts(way).root, f"echo new > {public}/tmp; mv {public}/tmp {private}/f")
    deliver(mounts(way))
    assert office.acl(f"{private}/f") == {inherited}


def test_a_new_file_stays_writable_for_its_author_who_could_only_read_the_old(office, mounts):
    folder, mount = private_file(office), mounts("writeback")
    office.set_acl(f"{folder}/f", PRIVATE - {f"OFFICE\\{ME}:ALLOWED/0x0/FULL"} | {READER})
    sh(mount.root / folder, "mv f f~; touch f")
    deliver(mount)
    sh(mount.root / folder, "echo new > f")
    deliver(mount)
    assert (office.root / folder / "f").read_text() == "new\n"
    assert not office.smbclient(OUTSIDER, f"get {folder}/f /dev/null")


def test_without_keepacl_a_save_makes_the_file_public(office, mounts):
    folder = private_file(office)
    sh(mounts("nokeepacl").root / folder, SAVES["sed"])
    assert office.smbclient(OUTSIDER, f"get {folder}/f /dev/null")


@pytest.mark.parametrize("way", ["plain", "writeback", "smb1"])
@pytest.mark.parametrize("script", ["mv other f", "mv f f~; mv other f", "rm f; echo x > f"])
def test_what_is_no_save_carries_nothing(office, mounts, way, script):
    folder, mount = private_file(office), mounts(way)
    office.put(f"{folder}/other")
    own = office.acl(f"{folder}/other")
    sh(mount.root / folder, f"touch first; {script}")
    deliver(mount)
    assert office.acl(f"{folder}/f") == own != PRIVATE


def test_a_new_file_that_was_given_an_acl_keeps_it(office, mounts):
    folder, own = private_file(office), {f"OFFICE\\{ME}:ALLOWED/0x0/FULL"}
    (mounts().root / folder / "tmp").write_text("new\n")
    office.set_acl(f"{folder}/tmp", own)
    sh(mounts().root / folder, "mv tmp f")
    assert office.acl(f"{folder}/f") == own


async def test_a_file_stops_being_new_some_time_after_its_close(autojump_clock):
    seen, node = saves.Saves(), Inode(5, Attr(stat.S_IFREG, 0, 0, 0, 0), 0, 0)
    seen.note_created(node)
    await trio.sleep(3600)
    seen.note_closed(node)
    assert seen.is_save(node, node, node, b"f")
    await trio.sleep(16)
    assert not seen.is_save(node, node, node, b"f")


@pytest.mark.parametrize("is_marked", [True, False])
@pytest.mark.parametrize("save", ["echo new > tmp; mv tmp f", "mv f f~; echo new > f"])
def test_an_inherited_acl_costs_no_request(office, mounts, save, is_marked):
    def requests(mount):
        folder = office.new_folder(is_marked)
        office.put(f"{folder}/f")
        inherited = office.smbcacls(f"{folder}/f")
        assert ("/I/" in inherited) == is_marked
        sh(mount.root / folder, "ls -l > /dev/null")
        before = mount.status()["requests"]
        sh(mount.root / folder, save)
        wait_until(lambda: not mount.status()["open_handles"], "the close")
        count = mount.status()["requests"] - before
        assert office.smbcacls(f"{folder}/f") == inherited
        return count

    quiet = "actimeo=600", "prefetch=off", "closetimeo=0"
    with mounted(office, *quiet) as keeping, mounted(office, "nokeepacl", *quiet) as other:
        assert requests(keeping) == requests(other)


def test_without_acls_on_the_server_a_private_mode_is_kept_and_a_usual_one_left_alone():
    with Samba(user=ME) as server, mount_smb(server) as mount:
        for name, mode in (("usual", 0o644), ("private", 0o600)):
            (mount.path / name).write_text("old\n")
            (server.root / name).chmod(mode)
        sh(mount.path, "sed -i s/old/new/ usual private")
        assert (server.root / "private").stat().st_mode & 0o007 == 0
        assert "system.posix_acl_access" not in os.listxattr(server.root / "usual")


@pytest.mark.parametrize("save", ["sed", "backup removed", "backup kept"])
def test_a_save_that_was_made_offline_keeps_the_acl_through_a_kill(office, save):
    folder = private_file(office)
    with Relay(office.port) as relay, mounted(office, "offline", port=relay.port) as mount:
        sh(mount.root / folder, "ls; cat f")
        mount.ask("offline")
        sh(mount.root / folder, SAVES[save])
        mount.kill_and_remount()
        mount.ask("online")
        deliver(mount)
    assert is_kept(office, f"{folder}/f")


@pytest.mark.parametrize(
    ("script", "path"),
    [
        ("mv f g; sed -i s/old/new/ g", "g"),
        ("mv f g; mv g g~; echo new > g; rm g~", "g"),
        ("sed -i s/old/new/ f; mkdir d; mv f d", "d/f"),
        ("sed -i s/old/x/ f; mv f g; sed -i s/x/new/ g; echo other > f", "g"),
    ],
)
def test_so_does_one_that_is_also_renamed(office, script, path):
    folder = private_file(office)
    with mounted(office, "offline") as mount:
        sh(mount.root / folder, "ls; cat f")
        mount.ask("offline")
        sh(mount.root / folder, script)
        mount.kill_and_remount()
        mount.ask("online")
        deliver(mount)
    assert is_kept(office, f"{folder}/{path}")


@pytest.mark.parametrize("edit", [SAVES["sed"], "echo new > f", "printf new 1<> f"])
def test_a_conflict_copy_of_a_private_file_is_private(office, mounts, edit):
    folder, mount = private_file(office), mounts("offline")
    sh(mount.root / folder, "ls; cat f")
    mount.ask("offline")
    sh(mount.root / folder, edit)
    office.put(f"{folder}/f", "theirs, and longer", COLLEAGUE)
    mount.ask("online")
    assert len(mount.sync()) == 1
    [copy] = (office.root / folder).glob("*conflict*")
    assert is_kept(office, f"{folder}/{copy.name}")


@pytest.mark.parametrize("save", ["sed", "backup kept"])
def test_a_save_keeps_the_acl_whenever_the_connection_breaks(office, save):
    with Relay(office.port, 0.01) as relay, mounted(office, "acdirmax=0", port=relay.port) as mount:
        for step in range(1, 12, 2):
            folder = private_file(office, marks_inherited=False)
            with ThreadPoolExecutor(1) as pool:
                saving = pool.submit(
                    sh, mount.root / folder, f"({SAVES[save]}) 2>&1 || echo failed"
                )
                time.sleep(0.04 + step * 0.02)
                relay.reset()
            assert "failed" in saving.result() or is_kept(office, f"{folder}/f")


@pytest.mark.parametrize("way", ["plain", "writeback"])
def test_a_save_whose_acl_cannot_be_set_succeeds_and_is_reported(way):
    with Office() as office:
        folder = private_file(office)
        # The share's own permissions are Windows' "Change", which lacks the right to set ACLs.
        sh("/", f"sharesec -s {office.config} share -R S-1-1-0:ALLOWED/0/CHANGE")
        with mounted(office, way) as mount:
            sh(mount.root / folder, SAVES["sed"])
            deliver(mount)
            assert (office.root / folder / "f").read_text() == "new\n"
            said = f"'{folder}/f' was saved without its ACL"
            assert said in mount.log and said in smbfuse("status", mount.path)


@contextlib.contextmanager
def handles_left(top, count):
    """Opens files until the server refuses, and then closes `count` of them."""
    with contextlib.ExitStack() as stack:
        files = []
        with pytest.raises(OSError, match="Too many open files"):
            for number in range(200):
                files.append(stack.enter_context(open(top / f"held{number}", "wb")))
        for file in files[:count]:
            file.close()
        # The kernel tells the daemon of a close only after the call has returned.
        time.sleep(0.3)
        yield


@pytest.mark.parametrize("way", ["smb1", "plain"])
def test_a_save_that_fails_for_lack_of_a_handle_keeps_the_acl_when_it_is_repeated(way):
    with Office({"max open files": 130}) as office, mounted(office, way) as mount:
        top = mount.root / (folder := private_file(office))
        with handles_left(top, 1):
            (top / "f").rename(top / "f~")
            with pytest.raises(OSError, match="Too many open files"):
                (top / "f").write_text("new\n")
        (top / "f").write_text("new\n")
        assert is_kept(office, f"{folder}/f")
