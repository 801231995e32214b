"""Lines written for the kernel's clients, through mount(8)."""

import errno
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.cli.support import (
    NOBODY,
    as_user,
    install_helpers,
    overlaid,
    run,
    status,
    succeed,
)
from tests.support.checks import fails_with, python
from tests.support.mounts import command, is_mounted, mount_smb
from tests.support.processes import has_ended
from tests.support.relay import Relay
from tests.support.samba import PASSWORD, Samba

# In the form in which Linux's clients print theirs in /proc/mounts.
PRINTED_BY_CIFS = (
    "rw,relatime,vers=3.1.1,cache=strict,upcall_target=app,username=root,uid=0,noforceuid,gid=0,"
    "noforcegid,addr=127.0.0.1,file_mode=0755,dir_mode=0755,iocharset=utf8,soft,nounix,serverino,"
    "mapposix,reparse=nfs,nativesocket,symlink=mfsymlinks,rsize=4194304,wsize=4194304,"
    "bsize=1048576,retrans=1,echo_interval=60,actimeo=1,closetimeo=1"
)
PRINTED_BY_V9FS = (
    "rw,sync,dirsync,relatime,mmap,access=client,msize=131072,trans=tcp",
    "rw,relatime,debug=1,dfltuid=0,uname=root,cache=f,access=any,ignoreqv,noxattr,trans=tcp",
)


@pytest.fixture
def fstab(helpers):
    install_helpers()
    return Path("/etc/fstab")


def share_line(samba, point, kind, options):
    return f"//127.0.0.1/share {point} {kind} port={samba.port},{options} 0 0\n"


@pytest.mark.parametrize(
    ("kind", "options", "may_read", "may_write"),
    [
        ("smbfs", "rw", True, False),
        ("fuse.smbfs", "rw", True, False),
        ("smbfs", "uid=nobody", True, True),
        ("smbfs", "file_mode=0600", False, False),
        ("smbfuse", "_netdev", False, False),
    ],
)
def test_who_gets_into_roots_mount(samba, point, fstab, kind, options, may_read, may_write):
    fstab.write_text(share_line(samba, point, kind, f"credentials={samba.credentials},{options}"))
    succeed("mount", point)
    results = [run(*as_user(NOBODY), "sh", "-c", f": {way} {point}/f") for way in ("<", ">>")]
    assert [not done.returncode for done in results] == [may_read, may_write]
    assert status(point)["type"] == kind.removeprefix("fuse.")


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (PRINTED_BY_CIFS, None),
        ("noac,nolock,dirmode=0750,handletimeout=5000,max_credits=64,cache=singleclient", None),
        ("context=system_u:object_r:cifs_t:s0,sloppy,nonsense", None),
        ("sec=ntlm", "sec=ntlm: logging in with NTLMv2"),
        ("vers=3.0,persistenthandles", "persistenthandles: using durable handles"),
        ("iocharset=iso8859-1", "names are always UTF-8"),
        ("symlink=native", "as with mfsymlinks"),
    ],
    ids=lambda text: text and text[:24],
)
def test_options_of_cifs(samba, point, fstab, options, warning):
    fstab.write_text(share_line(samba, point, "smbfs", f"cred={samba.credentials},{options}"))
    done = run("mount", point)
    assert (point / "f").read_text() == "served"
    assert [warning in line for line in done.stderr.splitlines()] == [True] * bool(warning)


@pytest.mark.parametrize("options", PRINTED_BY_V9FS, ids=["old", "new"])
def test_options_of_v9fs(diod, point, fstab, options):
    where = f"port={diod.port},aname={diod.root}"
    fstab.write_text(f"127.0.0.1 {point} 9pmount {options},{where},_netdev\n")
    succeed("mount", point)
    assert succeed(*as_user(NOBODY), "cat", point / "f") == "served"


def test_bsize_and_nodelete(samba):
    with mount_smb(samba, "bsize=65536", "nodelete") as mount:
        (mount.path / "draft").write_text("new")
        assert (mount.path / "f").stat().st_blksize == 65536
        with fails_with(errno.EACCES):
            (mount.path / "f").unlink()
        with fails_with(errno.EACCES):
            (mount.path / "draft").rename(mount.path / "f")
        (mount.path / "draft").rename(mount.path / "kept")
    assert (samba.root / "f").read_text() == "served"


@pytest.mark.parametrize(
    ("kind", "options", "warns"),
    [
        ("smbfuse", "nofail", True),
        ("fuse.smbfuse", "noauto,x-systemd.automount", True),
        ("9pmount", "nofail", True),
        ("fuse.smbfuse", "_netdev", False),
        ("smbfuse", "noauto", False),
        ("smbfuse", "x-systemd.requires=network-online.target", False),
        ("smbfs", "nofail", False),
    ],
)
def test_a_line_before_the_network(samba, diod, point, fstab, tmp_path, kind, options, warns):
    line = share_line(samba, point, kind, f"credentials={samba.credentials},{options}")
    if kind == "9pmount":
        line = f"127.0.0.1 {point} {kind} port={diod.port},aname={diod.root},{options}\n"
    (tmp_path / "other").write_text(f"# Not in /etc.\n{line}")
    done = run("mount", "-T", tmp_path / "other", point)
    assert (done.returncode, is_mounted(point)) == (0, True)
    warnings = ["line 2" in each and "add _netdev" in each for each in done.stderr.splitlines()]
    assert warnings == [True] * warns


def test_a_socket_needs_no_network(diod, point, fstab):
    fstab.write_text(f"{diod.socket} {point} 9pmount trans=unix,aname={diod.root}\n")
    succeed("mount", point)


@pytest.mark.parametrize("kind", ["smbfs", "fuse.smbfuse"])
@pytest.mark.parametrize("options", ["user=root,{},users", "user,{},user=root"])
def test_a_users_line_logs_in_as_it_says(samba, point, open_machine, fstab, kind, options):
    options = options.format(f"password={PASSWORD}")
    fstab.write_text(share_line(samba, point, kind, f"noauto,{options}"))
    os.chown(point, NOBODY, NOBODY)
    succeed(*as_user(NOBODY), "mount", point, env={"USER": "nobody", "PATH": os.defpath})
    assert status(point)["user"] == "root"
    assert "Permission denied" in run(*as_user(1234), "ls", point).stderr
    succeed(*as_user(NOBODY), "umount", point)
    assert not is_mounted(point)


def test_roots_own_options_take_no_user_from_a_line(samba, point, fstab):
    fstab.write_text(share_line(samba, point, "smbfs", "noauto,users,user=other"))
    options = f"port={samba.port},credentials={samba.credentials}"
    succeed("mount", "-t", "smbfs", "//127.0.0.1/share", point, "-o", options)


@pytest.mark.parametrize("rest", ["", ",noauto,actimeo=2"])
@pytest.mark.parametrize("password", ["a,b", "ab,", ",a,,b,,", "a,noauto"])
def test_a_doubled_comma_outlasts_mount(point, fstab, password, rest):
    with Samba(password=password) as samba:
        options = f"username=root,password={password.replace(',', ',,')}{rest}"
        fstab.write_text(share_line(samba, point, "smbfs", options))
        succeed("mount", point)
        succeed("umount", point)


def test_umount_waits_for_the_daemon(samba, point, fstab):
    fstab.write_text(share_line(samba, point, "smbfs", f"credentials={samba.credentials}"))
    succeed("mount", point)
    pid = status(point)["pid"]
    with (point / "f").open():
        assert "busy" in run("umount", point).stderr
    os.kill(pid, signal.SIGSTOP)
    with subprocess.Popen(["umount", "-c", point]) as unmounting:
        try:
            while is_mounted(point) and unmounting.poll() is None:
                time.sleep(0.02)
            time.sleep(0.5)
            assert unmounting.poll() is None
        finally:
            os.kill(pid, signal.SIGCONT)
        assert unmounting.wait(60) == 0 and has_ended(pid)


def test_at_a_shutdown_umount_waits_for_a_programs_last_close(samba, point, fstab):
    writer = "f = open(sys.argv[1], 'wb', 0); print(); input(); f.write(b'last'); print(); input()"
    with overlaid("/usr/bin", "/run"), Relay(samba.port) as relay:
        os.makedirs("/run/systemd/system", exist_ok=True)
        Path("/bin/systemctl").write_text("#!/bin/sh\necho stopping\n")
        Path("/bin/systemctl").chmod(0o755)
        fstab.write_text(share_line(relay, point, "smbfs", f"credentials={samba.credentials}"))
        succeed("mount", point)
        with python(writer, point / "unsent") as program:
            program.stdout.readline()
            relay.stall()
            print(file=program.stdin)
            program.stdout.readline()
            program.terminate()
            with subprocess.Popen(["umount", "-c", point]) as unmounting:
                time.sleep(2)
                relay.resume()
                assert unmounting.wait(60) == 0
    assert (samba.root / "unsent").read_text() == "last"


def test_umount_does_not_wait_for_a_mount_that_is_bound_elsewhere(samba, point, fstab, tmp_path):
    fstab.write_text(share_line(samba, point, "smbfs", f"credentials={samba.credentials}"))
    succeed("mount", point)
    succeed("mount", "--bind", point, tmp_path)
    try:
        succeed("umount", point)
        assert (tmp_path / "f").read_text() == "served"
    finally:
        succeed("umount", tmp_path)


def test_umount_on_a_silent_link_gives_up_and_says_what_it_leaves(samba, point, fstab, tmp_path):
    with Relay(samba.port) as relay:
        # A wait for the link's own timeout would outlast the test.
        options = (
            f"credentials={samba.credentials},hard,timeo=600,writeback,writeback_dir={tmp_path}"
        )
        fstab.write_text(share_line(relay, point, "smbfs", options))
        succeed("mount", point)
        (point / "silent").mkdir()
        relay.black_hole()
        (point / "silent/f").write_bytes(b"data")
        time.sleep(1.1)
        said = subprocess.run(["umount", point], capture_output=True, text=True, timeout=25)
    assert said.returncode == 0 and "the journal keeps 1 changes, 4 B" in said.stderr
    assert run(command("smbfuse"), "sync", point, "--save", tmp_path / "saved").returncode == 32
    assert (tmp_path / "saved/silent/f").read_bytes() == b"data"
