"""The kernel client's extended attributes, `smbfuse info`, access(2), and the last error."""

import errno
import fcntl
import json
import os
import re
import struct
import subprocess
import time

import pytest

from tests.office.conftest import deliver, mounted, sh, smbfuse
from tests.support.ninep_servers import Diod
from tests.support.office import COLLEAGUE, ME, OUTSIDER, PRIVATE
from tests.support.processes import need
from tests.support.sites import Site

WAYS = ["plain", "writeback", "smb1", "host"]
THEIRS = {f"OFFICE\\{COLLEAGUE}:ALLOWED/0x0/FULL"}
BILLENNIUM = 126_444_736_000_000_000


@pytest.fixture
def folder(office):
    name = office.new_folder()
    office.put(f"{name}/f")
    office.set_acl(f"{name}/f")
    return name


def denied_file(office, folder):
    office.put(f"{folder}/theirs", user=COLLEAGUE)
    office.set_acl(f"{folder}/theirs", THEIRS, COLLEAGUE)


def errno_of(call, *arguments):
    with pytest.raises(OSError) as raised:
        call(*arguments)
    return raised.value.errno


def sids(text):
    return set(re.findall(r"S-1-[\d-]+", text))


@pytest.mark.parametrize("way", WAYS)
def test_getcifsacl_and_setcifsacl_agree_with_smbcacls(office, mounts, folder, way):
    top, path = mounts(way).root / folder, f"{folder}/f"
    get, change = need("getcifsacl"), need("setcifsacl")
    told = office.smbcacls(path, "--numeric")
    assert sids(sh(top, f"{get} -r f 2>&1")) == sids(told)
    sh(top, f"{change} -a ACL:S-1-1-0:ALLOWED/0x0/READ f 2>&1")
    assert office.acl(path) == PRIVATE | {"Everyone:ALLOWED/0x0/READ"}
    assert office.smbclient(OUTSIDER, f"get {path} /dev/null")
    sh(top, f"{change} -D ACL:S-1-1-0:ALLOWED/0x0/READ f 2>&1")
    assert office.acl(path) == PRIVATE


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["system.cifs_acl", "system.smb3_ntsd"])
def test_a_backup_of_a_descriptor_restores_onto_a_new_file(office, mounts, folder, way, name):
    top = mounts(way).root / folder
    sh(top, "touch first; echo x > g; mkdir d")
    for other in "gd":
        assert os.getxattr(top / other, name) != os.getxattr(top / "f", name)
        os.setxattr(top / other, name, os.getxattr(top / "f", name))
        assert office.acl(f"{folder}/{other}") == PRIVATE
    assert os.listxattr(top / "g") == []


@pytest.mark.parametrize("way", WAYS)
def test_dos_attributes_and_the_creation_time(office, mounts, folder, way):
    mount = mounts(way)
    sh(top := mount.root / folder, "touch first; echo new > g")
    with open(top / "g", "a") as file:
        number = (top / "g").stat().st_ino
        os.setxattr(top / "g", "user.cifs.creationtime", struct.pack("=Q", BILLENNIUM))
        file.write("more\n")
    os.setxattr(top / "g", "user.smb3.dosattrib", struct.pack("=I", 0x23))
    assert not (top / "g").stat().st_mode & 0o222
    told = office._as(ME, "smbclient", "-c", f"allinfo {folder}/g").stdout
    assert re.search(r"create_time: .* 2001", told) and "attributes: RHA (23)" in told
    assert os.getxattr(top / "g", "user.cifs.dosattrib") == struct.pack("=I", 0x23)
    assert os.getxattr(top / "g", "user.smb3.creationtime") == struct.pack("=Q", BILLENNIUM)
    os.setxattr(top / "g", "user.cifs.dosattrib", bytes(4))
    sh(top, "echo last >> g; mv g h")
    deliver(mount)
    assert (office.root / folder / "h").read_text() == "new\nmore\nlast\n"
    assert (top / "h").stat().st_ino == number


def test_a_bad_value_is_refused_and_changes_nothing(office, mounts, folder):
    path = mounts().root / folder / "f"
    good = os.getxattr(path, "system.cifs_acl")
    without_dacl = good[:2] + b"\0\x80" + good[4:16] + bytes(4) + good[20:]
    for name, value in (
        *(("system.cifs_acl", each) for each in (b"", b"junk", good[:-5], without_dacl)),
        ("user.cifs.dosattrib", b"\1"),
        ("user.cifs.creationtime", b"\xff" * 8),
    ):
        assert errno_of(os.setxattr, path, name, value) == errno.EINVAL
    assert errno_of(os.removexattr, path, "system.cifs_acl") == errno.EOPNOTSUPP
    assert office.acl(f"{folder}/f") == PRIVATE


def test_another_local_user_may_set_them_only_as_the_owner(office, folder):
    def sets(mount, name, user):
        path = mount.root / folder / "f"
        script = f"import os; os.setxattr({str(path)!r}, {name!r}, {os.getxattr(path, name)!r})"
        words = ["/usr/bin/python3", "-Sc", script]
        return subprocess.run(words, user=user, capture_output=True, timeout=60).returncode == 0

    with mounted(office, "allow_other", "uid=1234", "file_mode=0666") as mount:
        for name in ("system.cifs_acl", "system.cifs_ntsd", "user.cifs.dosattrib"):
            assert (sets(mount, name, 1234), sets(mount, name, 4321)) == (True, False)


@pytest.mark.parametrize("way", WAYS)
def test_info(office, mounts, folder, way):
    path = mounts(way).root / folder / "f"
    report = json.loads(smbfuse("info", path, "--json"))
    assert report["windows_path"] == f"\\\\127.0.0.1\\share\\{folder}\\f"
    assert report["owner"]["name"] == f"OFFICE\\{ME}"
    assert {f"{ace['name']}:ALLOWED/0x0/FULL" for ace in report["acl"]} == PRIVATE
    assert {"read", "write", "delete"} <= set(report["rights"])
    assert report["attributes"] == ["archive"] and report["created"][:4] == time.strftime("%Y")
    assert f"allow OFFICE\\{COLLEAGUE}: full control" in smbfuse("info", path)


def test_info_of_what_is_denied_missing_or_oddly_named(office, mounts, folder):
    denied_file(office, folder)
    top = mounts().root / folder
    said = smbfuse("info", top / "theirs")
    assert re.search("your rights +(nothing|delete)\n", said) and "an ACL" in said
    assert len(smbfuse("info", top / "missing", code=32).splitlines()) == 1
    (top / "a:\x1b").touch()
    assert "\x1b" not in smbfuse("info", top / "a:\x1b")
    assert (
        json.loads(smbfuse("info", top / "a:\x1b", "--json"))["windows_path"][-2:] == "\uf022\uf01b"
    )


def test_info_says_what_is_cached_pinned_and_pending(office, mounts, folder):
    def state():
        report = json.loads(smbfuse("info", path, "--json"))
        return [key for key in ("cached", "pinned", "pending") if report[key]]

    mount = mounts("offline")
    path = mount.root / folder / "f"
    assert state() == []
    mount.ask("pin", paths=[folder])
    assert state() == ["cached", "pinned"]
    mount.ask("offline")
    path.write_text("new")
    assert state() == ["cached", "pinned", "pending"]
    mount.ask("online")


def test_info_and_access_on_9p():
    class WithUsers(Diod):
        def command(self):
            return [word for word in super().command() if word != "-N"]

    with Site("diod", server=WithUsers()) as site:
        site.disk.parent.chmod(0o755)
        top = site.folder("uname=nobody")
        for name, mode in (("open", 0o644), ("shut", 0o600)):
            (site.disk / name).touch(mode)
        report = json.loads(smbfuse("info", top / "shut", "--json"))
        assert (report["mode"], report["uid"], report["acl"]) == ("-rw-------", 0, None)
        assert [os.access(top / name, os.R_OK) for name in ("open", "shut")] == [True, False]
        assert "9P" in smbfuse("versions", top / "open", code=1)


@pytest.mark.parametrize("way", WAYS)
def test_access_and_status_tell_of_an_acl(office, mounts, folder, way):
    denied_file(office, folder)
    mount = mounts(way)
    top = mount.root / folder
    os.listdir(top)
    assert [os.access(top / "f", mode) for mode in (os.R_OK, os.W_OK)] == [True, True]
    assert [os.access(top / "theirs", mode) for mode in (os.R_OK, os.W_OK)] == [False, False]
    assert errno_of(open, top / "theirs") == errno.EACCES
    assert re.search(f"{folder}/theirs': an ACL", mount.status()["last_error"])


def test_status_tells_of_a_lock_and_of_a_read_only_file(office, mounts, folder):
    mount = mounts()
    with open(mounts("nolease").root / folder / "f", "r+") as theirs:
        fcntl.lockf(theirs, fcntl.LOCK_EX)
        assert errno_of((mount.root / folder / "f").read_bytes) == errno.EACCES
    assert f"read '{folder}/f': another client holds a lock" in mount.status()["last_error"]
    (mount.root / folder / "f").chmod(0o444)
    assert errno_of(open, mount.root / folder / "f", "w") == errno.EACCES
    assert f"open '{folder}/f': the file is read-only" in smbfuse("status", mount.path)


@pytest.mark.parametrize("script", ["rm f", "mv f g"])
def test_status_tells_of_a_share_mode(office, mounts, folder, script):
    with office.holding_open(f"{folder}/f"):
        sh(mounts().root / folder, f"! ({script}) 2> /dev/null")
    assert re.search(f"'{folder}/f': .* share mode", mounts().status()["last_error"])
