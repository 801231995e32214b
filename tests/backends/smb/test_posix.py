"""The SMB 3.1.1 POSIX extensions, on Samba 4.22 and on ksmbd."""

import contextlib
import errno
import itertools
import os
import socket
import stat

import pytest
import trio

from smbfuse.vfs.backend import Access, Expected, FsError
from tests.backends.smb.support import OWNER, connected
from tests.support.checks import contents, fails_with, opened, sh
from tests.support.mounts import mount_smb
from tests.support.processes import wait_until
from tests.support.samba import NewSamba
from tests.support.sites import Site
from tests.support.tripwire import Tripwire

_numbers = itertools.count()
only_samba = pytest.mark.parametrize("kind", ["samba-4.22"], indirect=True)


@pytest.fixture(scope="module", params=["samba-4.22", "ksmbd"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def mounts(kind):
    with Site(kind) as site:
        yield site, site.mount("posix", "actimeo=0").path, site.mount("actimeo=0").path


@pytest.fixture
def folders(mounts):
    """With the extensions, without them, and on the server's disk."""
    site, posix, plain = mounts
    (site.disk / (name := f"posix{next(_numbers)}")).mkdir()
    return posix / name, plain / name, site.disk / name


def modes(folder):
    return {path.name: stat.S_IMODE(path.lstat().st_mode) for path in folder.iterdir()}


def test_modes_last(folders):
    top, _, disk = folders
    sh("umask 002; touch key run new; chmod 600 key; chmod +x run; mkdir d; mkdir -m 700 e", top)
    with opened(top / "open") as file:
        os.fchmod(file, 0o440)
    wanted = {"key": 0o600, "run": 0o775, "new": 0o664, "d": 0o775, "e": 0o700, "open": 0o440}
    assert modes(disk) == modes(top) == wanted
    assert sh("echo 'echo ran' >run; ./run", top) == "ran\n"


def test_owners_and_link_counts(folders, kind):
    top, _, disk = folders
    sh("touch f g; ln f h; chown 1234:2345 g", disk)
    assert sh("find . -type f -links 1 -printf '%f %U:%G'", top) == "g 1234:2345"
    os.chown(top / "f", -1, 77)
    assert (disk / "f").stat().st_gid == 77
    if kind == "ksmbd":
        with fails_with(errno.EPERM):
            os.chown(top / "f", 66, -1)
    else:
        os.chown(top / "f", 66, -1)
        assert (disk / "f").stat().st_uid == (top / "h").stat().st_uid == 66


def test_what_was_stored_without_them_opens_and_the_other_way_round(folders):
    top, plain, _ = folders
    sh("echo old >'a:b?. '; ln -s 'a:b?. ' link; echo kept >ro; chmod a-w ro", plain)
    assert sorted(os.listdir(top)) == ["a:b?. ", "link", "ro"]
    assert (os.readlink(top / "link"), (top / "link").read_bytes()) == ("a:b?. ", b"old\n")
    assert not (top / "ro").stat().st_mode & 0o222
    sh("chmod u+w ro; echo more >>ro; echo new >'c*d'; ln -s ro made", top)
    assert [(plain / name).read_bytes() for name in ("c*d", "made")] == [b"new\n", b"kept\nmore\n"]


def test_the_kernels_client_and_we_read_each_others_files(mounts, folders, kind):
    site, top = mounts[0], folders[0]
    make = "echo x >key; chmod 600 key; ln key hard; ln -s key link; echo y >'a:b?'; echo z >dot."
    look = "stat -c '%n %a %h %F' key; readlink link; cat link 'a:b?' dot."
    wanted = "key 600 2 regular file\nkey\nx\ny\nz\n"
    options = "vers=3.1.1,posix,mfsymlinks"
    if kind != "ksmbd":
        make += "; mkfifo pipe; mknod null c 1 3; echo 1 >Case; echo 2 >case"
        look += "; cat Case case; stat -c '%F %t:%T' pipe null"
        wanted += "1\n2\nfifo 0:0\ncharacter special file 1:3\n"
        options = "vers=3.1.1,posix"
    sh(f"mkdir ours; cd ours; {make}", top)
    with contextlib.ExitStack() as stack:
        guest = site if kind == "ksmbd" else stack.enter_context(Site("ksmbd"))
        in_kernel = stack.enter_context(guest.server.kernel_client(site.server, options))
        assert in_kernel(f"cd {top.name}/ours; {look}") == wanted
        assert in_kernel(f"cd {top.name}; mkdir theirs; cd theirs; {make}") == ""
    assert sh(look, top / "theirs") == wanted


@only_samba
def test_names_differ_by_case(folders):
    top, _, disk = folders
    sh(
        "echo 1 >Makefile; echo 2 >makefile; mkdir D d; mv makefile d/MAKEFILE; ! ls MAKEFILE 2>&-",
        top,
    )
    assert contents(disk) == {"Makefile": b"1\n", "D": {}, "d": {"MAKEFILE": b"2\n"}}


@only_samba
def test_symlinks_and_special_files(folders):
    top, _, disk = folders
    sh("ln -s /no/where theirs; mkfifo their-pipe; mkdir d; ln -s d to-d", disk)
    sh("ln -s ../x ours; ln -s 'a\\b' odd; mkfifo -m 640 pipe; mknod null c 1 3", top)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(top / "socket"))
    assert sh("find . -mindepth 1 -printf '%f %y %l\\n' | sort", top).split("\n") == [
        "d d ", "null c ", "odd l a\\b", "ours l ../x", "pipe p ", "socket s ", "their-pipe p ",
        "theirs l /no/where", "to-d l d", "",
    ]  # fmt: skip
    assert ((top / "null").stat().st_rdev, modes(top)["pipe"]) == (os.makedev(1, 3), 0o640)
    sh("touch -h -d @5 ours pipe; mv pipe .p; mv .p pipe; mv to-d t; mv t to-d; test -p pipe", top)
    sh("echo x >to-d/f; mv -T ours theirs; rm to-d pipe their-pipe null socket odd", top)
    assert sorted(os.listdir(disk)) == ["d", "theirs"] and os.readlink(top / "theirs") == "../x"


@only_samba
@pytest.mark.parametrize("script", ["rm f", "echo new >t; mv t f"])
def test_an_open_file_outlives_its_name_with_no_silly_rename(folders, script):
    top, _, disk = folders
    with opened(top / "f") as file:
        os.write(file, b"0123456789")
        sh(script, top)
        assert contents(disk) == ({} if script == "rm f" else {"f": b"new\n"})
        os.ftruncate(file, 4)
        assert (os.pread(file, 99, 0), os.fstat(file).st_size) == (b"0123", 4)
        os.pwrite(file, b"x", 6)
        os.ftruncate(file, 12)
        os.utime(file, (5, 5))
        os.fchmod(file, 0o600)
        os.fsync(file)
        assert os.pread(file, 99, 0) == b"0123\0\0x\0\0\0\0\0"
        assert os.fstat(file)[0:9:4][::2] == (0o100600, 5) and os.fstat(file).st_nlink == 0
    assert contents(disk) == ({} if script == "rm f" else {"f": b"new\n"})


@only_samba
@pytest.mark.parametrize("options", [(), ("writeback",)])
@pytest.mark.parametrize("script", ["rm f", "echo new >t; mv t f"])
def test_a_removed_file_takes_writes_and_a_mode_through_any_open(mounts, folders, options, script):
    top = mounts[0].mount("posix", *options).path / folders[2].name
    sh("touch first; echo old >f", top)
    with opened(top / "f") as file:
        sh(script, top)
        os.pwrite(file, b"O", 0)
        os.fchmod(file, 0o600)
        os.fsync(file)
        assert (os.pread(file, 9, 0), os.fstat(file).st_mode) == (b"Old\n", 0o100600)


@only_samba
@pytest.mark.parametrize("script", ["ln -s x l", "mkfifo l", "chmod 600 f"])
def test_a_lost_reply_changes_nothing_twice(mounts, folders, script):
    site, disk = mounts[0], folders[2]
    wire = site.enter_context(Tripwire(site))
    top = site.mount("posix", relay=wire).path / disk.name
    (disk / "f").touch()
    with wire.trap("lose reply") as trap:
        sh(f"cd {top}; {script}", "/")
    assert trap.sprung.is_set()
    kinds = {"ln": "f f 644\nl l 777\n", "mk": "f f 644\nl p 644\n", "ch": "f f 600\n"}
    assert sh("find . -mindepth 1 -printf '%f %y %m\\n' | sort", folders[0]) == kinds[script[:2]]


@only_samba
@pytest.mark.parametrize("copy", ["cp -a $0/. .", "rsync -aH $0/ .", "tar -cC $0 . | tar -xp"])
def test_a_tree_is_copied_as_it_is(folders, tmp_path, copy):
    listing = "find . -mindepth 1 -printf '%p %y %m %l %n\\n' | sort"
    sh("mkdir -m 555 d; echo x >f; ln f h; ln -s f .l; ln -P .l l; mkfifo p; chmod 444 f", tmp_path)
    sh(f"sh -c '{copy}' {tmp_path}", folders[0])
    assert sh(listing, folders[0]) == sh(listing, tmp_path)


@only_samba
def test_names_that_samba_lists_mangled_are_shown_as_they_are(folders):
    top, _, disk = folders
    sh("echo 1 >aux.c; echo 2 >CON; echo 3 >LONGNA~1.TXT", top)
    (disk / "a:b").write_text("4\n")
    assert contents(top) == contents(disk)


@only_samba
async def test_an_unlink_outlasts_an_open_of_its_name_that_fails(mounts, folders):
    async with connected(mounts[0].server, prefix=(folders[2].name,), posix=True) as backend:

        async def open_in_vain():
            with pytest.raises(FsError):
                await backend.create((b"f",), Access(write=True), 0o644, OWNER)

        (folders[2] / "f").touch()
        meant = Expected(await backend.stat((b"f",)))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(open_in_vain)
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()
            await backend.unlink((b"f",), meant)
    assert os.listdir(folders[2]) == []


def test_names_that_another_client_stored_unmapped_open():
    settings = {"smb3 unix extensions": "yes", "mangled names": "no"}
    with NewSamba(settings) as samba, mount_smb(samba, "unix") as mount:
        sh("mkdir 'd?'; echo 1 >'d?/a:b'; echo 2 >'c*'", samba.root)
        assert (mount.path / "d?/a:b").read_bytes() == b"1\n"
        assert contents(mount.path) == {"d?": {"a:b": b"1\n"}, "c*": b"2\n"}
        sh("echo 3 >>'c*'; mv 'd?' e; mv e/a:b e/x", mount.path)
        wait_until(
            lambda: contents(samba.root) == {"e": {"x": b"1\n"}, "c*": b"2\n3\n"}, "the changes"
        )


def test_a_server_without_them_is_refused_with_the_setting():
    with Site("samba") as site, pytest.raises(AssertionError, match="smb3 unix extensions = yes"):
        site.mount("linux")


def test_an_owner_changes_the_group_whatever_the_mode():
    """As a login that is not root, since root may change any group."""
    wanted = {"644": 0o644, "400": 0o400, "755": 0o755, "d": 0o555}
    server = NewSamba({"smb3 unix extensions": "yes"}, user="daemon")
    with Site("samba-4.22+posix", server=server) as site:
        sh(
            "touch 644 400 755 gid theirs; mkdir d; chown daemon:77 [0-9dg]*; chmod g+s gid",
            site.disk,
        )
        for name, mode in wanted.items():
            (site.disk / name).chmod(mode)
        top = site.folder()
        sh("chgrp daemon [0-9d]*", top)
        assert set(sh("stat -c %G [0-9d]*", site.disk).split()) == {"daemon"}
        for name, group in (("644", 77), ("theirs", 1), ("gid", 1)):
            with fails_with(errno.EPERM):
                os.chown(top / name, -1, group)
        assert modes(site.disk) == modes(top) == wanted | {"theirs": 0o644, "gid": 0o2644}
