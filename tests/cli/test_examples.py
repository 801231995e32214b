"""The manual's examples. Where one would ask for a password, $PASSWD has it."""

import errno
import os
import shlex
import socket
import stat
import time
from pathlib import Path

import pytest

from smbfuse.cli.examples import subcommand_examples
from tests.cli.support import NOBODY, as_user, install_helpers, run, status
from tests.office.test_passwords import Keyring
from tests.support import plan9_auth
from tests.support.examples import Reader, example
from tests.support.kdc import Kdc
from tests.support.mounts import is_mounted
from tests.support.ninep_servers import P9fs, diod_command
from tests.support.office import Office
from tests.support.processes import has_ended, need, spawn, start_server, stop, wait_until
from tests.support.samba import PASSWORD, USER, NewSamba, Samba
from tests.support.sshd import Sshd

SNAPSHOT = "@GMT-2024.01.31-12.00.00"
OFFICE_PAGE = "docs/guide/office.md"
ALICE, BOB, WWW_DATA = 4321, 4322, 33


@pytest.fixture
def reader():
    with Reader() as reader:
        reader.env["PASSWD"] = PASSWORD
        yield reader


def nas(reader, kind=Samba, settings=None, **keywords):
    """All its shares are one folder, which holds `f`."""
    settings = {"smb3 unix extensions": "yes"} if kind is NewSamba else settings or {}
    server = kind(settings | {"server min protocol": "NT1"}, port=445, **keywords)
    (server.home / "users").write_text(f"{USER} = alice me\n")
    with server.config.open("a") as config:
        config.write(f"[global]\nusername map = {server.home}/users\n")
        for name in ("photos", "work", "scans", "code", "data", "video", "projects", "home"):
            config.write(f"[{name}]\npath = {server.root}\nread only = no\n")
        config.write(f"vfs objects = shadow_copy2\nshadow:mountpoint = {server.root}\n")
    (server.root / "f").write_text("there\n")
    reader.enter_context(server)
    reader.callback(reader.unmount_all)
    return server.root


def diod(reader, *ports):
    Path("/srv/export").mkdir()
    Path("/srv/export/f").write_text("there\n")
    listening = [word for port in ports for word in ("-l", f"127.0.0.1:{port}")]
    words = diod_command(reader.home, *listening, "-e", "/srv/export")
    reader.callback(stop, start_server(words, reader.home / "diod.log", ports[0]))


def plain_9p(reader):
    """On port 564, and it takes any aname."""
    server = P9fs()
    server.port = 564
    (reader.enter_context(server).root / "f").write_text("there\n")
    return server


def add_alice(reader):
    """A local user of that name, whose uid is ALICE."""
    (users := reader.home / "passwd").write_text(
        Path("/etc/passwd").read_text() + f"alice:x:{ALICE}:65534::/:/bin/false\n"
    )
    reader.put_over("/etc/passwd", users)


def office(reader, settings=None, **keywords):
    """Its share `work` holds `plan.odt`, which admits only alice and bob, and has one snapshot."""
    people = "".join(
        f"{name}:x:{uid}:100::/home/{name}:/bin/false\n"
        for name, uid in (("alice", ALICE), ("bob", BOB))
    )
    (users := reader.home / "passwd").write_text(Path("/etc/passwd").read_text() + people)
    reader.put_over("/etc/passwd", users)
    server = Office(settings, port=445, **keywords)
    with server.config.open("a") as config:
        config.write("[work]\ncopy = share\n")
    for name in ("alice", "bob"):
        server.set_password(PASSWORD, name)
    reader.enter_context(server)
    reader.callback(reader.unmount_all)
    server.put("plan.odt", "budget\n", "alice")
    private = {f"OFFICE\\{name}:ALLOWED/0x0/FULL" for name in ("alice", "bob")}
    server.set_acl("plan.odt", private, "alice")
    server.take_snapshot(SNAPSHOT)
    server.put("plan.odt", "the present\n", "alice")
    return server


def write_login(path, page):
    """The page's credentials file, with the real password in it."""
    path.write_text(example(page, "username=").replace("your password", PASSWORD))
    path.chmod(0o600)


def may(uid, redirection):
    """Whether that user's shell can open a file, as in `may(0, "< /mnt/f")`."""
    return not run(*as_user(uid), "sh", "-c", f": {redirection}").returncode


def start_unit(reader, page):
    """Play the part of systemd: start the command of the page's unit, and await its word."""
    line = example(page, "[Unit]").partition("ExecStart=")[2].splitlines()[0]
    (address := reader.home / "notify").unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(address))
        systemd.settimeout(60)
        words = shlex.split(line.replace("%h", str(reader.home)))
        daemon = spawn(words, env=reader.env | {"NOTIFY_SOCKET": str(address)})
        reader.callback(stop, daemon)
        assert systemd.recv(100) == b"READY=1"
    return daemon


def test_the_readme(reader):
    nas(reader)
    diod(reader, 564)
    fstab = reader.home / "fstab"
    fstab.write_text("//nas/photos /mnt cifs guest 0 0\n")
    reader.put_over("/etc/fstab", fstab)
    said = reader.run(example("README.md", "smbfuse browse") + "cat export/f")
    assert "//nas/photos" in said and "+//nas/photos /mnt smbfs" in said
    assert said.endswith("there\n") and os.listdir(reader.home / "photos") == []


def test_a_first_mount(reader):
    page = "docs/guide/first-mount.md"
    nas(reader)
    said = reader.run("".join(example(page, text) for text in ("browse", "mkdir", "fusermount3")))
    assert "photos" in said and "\nf\n" in said and "connected" in said
    assert not is_mounted(reader.home / "photos")
    del reader.env["PASSWD"]
    write_login(reader.home / ".nas.cred", page)
    assert reader.run(example(page, "chmod") + "cat photos/f") == "there\n"


def test_the_lines_for_fstab(helpers, reader):
    page = "docs/guide/fstab.md"
    install_helpers()
    nas(reader)
    diod(reader, 5640)
    add_alice(reader)
    del reader.env["PASSWD"]
    write_login(Path("/etc/nas.cred"), page)
    fstab = Path("/etc/fstab")
    fstab.write_text(example(page, "nofail") + example("docs/guide/plan9-and-vms.md", "_netdev"))
    assert "connected" in reader.run(example(page, "mkdir"))
    assert may(ALICE, ">> /mnt/photos/f")
    assert may(NOBODY, "< /mnt/photos/f") and not may(NOBODY, ">> /mnt/photos/f")
    reader.run("umount /mnt/photos; mkdir /mnt/vm; mount /mnt/vm")
    assert may(NOBODY, "< /mnt/vm/f")
    # The automounter itself needs systemd, and is left to scripts/check-system.
    fstab.write_text(example(page, "automount"))
    assert reader.run("mount /mnt/photos; cat /mnt/photos/f") == "there\n"
    reader.unmount_all()


def test_a_slow_link(reader):
    page = "docs/guide/slow-link.md"
    disk = nas(reader)
    reader.run("mkdir work photos project; echo new >project/g\n" + example(page, "cp -r"))
    assert (disk / "project/g").read_text() == "new\n"
    assert status(reader.home / "work")["encryption"]

    photos = reader.home / "photos"
    (disk / "old").write_bytes(data := os.urandom(20_000))
    # A file that was written just now would bypass the page cache.
    os.utime(disk / "old", (0, 10**9))
    reader.run(example(page, "cache=loose"))
    assert (photos / "old").read_bytes() == data
    # After closetimeo the lease is gone, and with cache=strict the data would be too.
    time.sleep(1.5)
    assert (photos / "old").read_bytes() == data
    assert status(photos)["bytes_read"] == len(data)

    reader.run("fusermount3 -u work\n" + example(page, "diskcache"))
    assert (reader.home / "work/old").read_bytes() == data
    assert status(reader.home / "work")["disk_cache_miss_bytes"] == len(data)


def test_services(reader):
    page = "docs/guide/services.md"
    nas(reader)
    (reader.home / "secret").write_text(reader.env.pop("PASSWD") + "\n")
    write_login(login := reader.home / ".nas.cred", "docs/guide/first-mount.md")
    script = "mkdir photos /mnt/data /mnt/video\n" + example(page, "PASSWD_FILE")
    reader.run(script + example(page, "www-data").replace("/etc/nas.cred", str(login)))
    assert may(WWW_DATA, ">> /mnt/video/f") and not may(NOBODY, "< /mnt/video/f")

    daemon = start_unit(reader, page)
    assert (reader.home / "photos/f").read_text() == "there\n"
    daemon.terminate()
    assert daemon.wait(60) == 0 and not is_mounted(reader.home / "photos")


def test_a_laptop(reader):
    page = "docs/guide/laptop.md"
    (report := nas(reader) / "report").mkdir()
    (report / "plan.txt").write_text("old\n")
    del reader.env["PASSWD"]
    reader.env["XDG_CACHE_HOME"] = str(reader.home / ".cache")
    write_login(reader.home / ".nas.cred", "docs/guide/first-mount.md")
    (work := reader.home / "work").mkdir()
    daemon = start_unit(reader, page)
    assert "report: 1 files, 4 B, complete" in reader.run(example(page, "smbfuse pin"))
    assert f"{work}/report/plan.txt: write" in reader.run(example(page, "smbfuse offline"))

    # This is what Restart=on-abnormal does.
    daemon.kill()
    daemon.wait(60)
    start_unit(reader, page)
    assert (work / "report/plan.txt").read_text() == "Written on the train\n"

    (report / "plan.txt").write_text("a colleague's\n")
    reader.run(example(page, "smbfuse online"))
    wait_until(lambda: status(work)["unsettled_conflicts"], "the conflict")
    assert "plan (conflict " in reader.run("smbfuse pending")
    assert "Discarding their version" in reader.run(example(page, "smbfuse resolve"))
    assert [each.read_text() for each in report.iterdir()] == ["Written on the train\n"]


def test_an_office_share(reader):
    def lasting(text):
        return [line for line in text.splitlines()[1:] if "created" not in line]

    server, work = office(reader), reader.home / "work"
    reader.run("mkdir work\n" + example(OFFICE_PAGE, "snapdir"))
    said = reader.run(example(OFFICE_PAGE, "smbfuse info"))
    assert lasting(said) == lasting(example(OFFICE_PAGE, "Windows path"))
    reader.run(example(OFFICE_PAGE, "setcifsacl"))
    assert "Everyone:ALLOWED/0x0/READ" in server.acl("plan.odt", "alice")

    server.put("salaries", user="bob")
    server.set_acl("salaries", {"OFFICE\\bob:ALLOWED/0x0/FULL"}, "bob")
    said = reader.run("! cat work/salaries\n" + example(OFFICE_PAGE, "last error"))
    assert "'salaries': an ACL or the share's permissions deny it" in said

    reader.run(example(OFFICE_PAGE, "--restore"))
    assert [each.read_text() for each in work.glob("plan (2024-*).odt")] == ["budget\n"]

    keyring = reader.enter_context(Keyring())
    reader.env["DBUS_SESSION_BUS_ADDRESS"] = keyring.address
    del reader.env["PASSWD"]
    server.set_password("the new one", "alice")
    server.kill()
    server.start()
    wait_until(lambda: "not trying again" in (status(work)["last_error"] or ""), "the refusal")
    said = reader.run("! cat work/plan.odt\n" + example(OFFICE_PAGE, "last error"))
    assert "Permission denied" in said and "not trying again" in said
    said = reader.run(example(OFFICE_PAGE, "alice@nas") + "cat work/plan.odt", "the new one\n")
    assert "in the keyring" in said and said.endswith("the present\n")


def test_a_password_file_is_read_again(reader):
    server = office(reader)
    (secret := reader.home / "secret").write_text(reader.env.pop("PASSWD"))
    reader.run("mkdir work; PASSWD_FILE=secret smbfuse //nas/work work -o user=alice")
    server.set_password("the new one", "alice")
    secret.write_text("the new one")
    server.kill()
    server.start()
    assert reader.run("cat work/plan.odt") == "the present\n"


@pytest.mark.parametrize("login", ["kerberos", "keyring"])
def test_several_people_on_one_machine(open_machine, reader, login):
    kdc = reader.enter_context(Kdc())
    server = office(reader, kdc.samba_settings, prefix=kdc.prefix)
    del reader.env["PASSWD"]
    kdc.home.chmod(0o755)
    reader.env |= kdc.env
    script = example(OFFICE_PAGE, "sec=krb5")
    if login == "keyring":
        script = "printf own | gnome-keyring-daemon --unlock --components=secrets\n"
        script += example(OFFICE_PAGE, "login nas") + example(OFFICE_PAGE, "//nas/work ~/work\n")
    for name, uid in (("alice", ALICE), ("bob", BOB)):
        kdc.add_user(name, PASSWORD)
        (home := Path("/srv", name)).mkdir()
        os.chown(home, uid, uid)
        own = f"USER={name} HOME={home} XDG_RUNTIME_DIR={home} KRB5CCNAME=FILE:{home}/tickets"
        session = "dbus-run-session", "--", "bash", "-ec", f"cd; {script} touch ~/work/{name}"
        reader.run(f"{own} {shlex.join([*as_user(uid), *session])}", typed=PASSWORD + "\n")
        assert (server.root / name).stat().st_uid == uid
    assert may(ALICE, "< /srv/alice/work/plan.odt") and not may(BOB, "< /srv/alice/work/plan.odt")


def test_the_help_of_info_versions_and_login(reader):
    office(reader)
    reader.env["DBUS_SESSION_BUS_ADDRESS"] = reader.enter_context(Keyring()).address
    script = "mkdir work; smbfuse //nas/work work -o user=alice\n"
    for name in ("info", "versions", "login"):
        script += "".join(f"{each.line}\n" for each in subcommand_examples("smbfuse", name))
    said = reader.run(script)
    for text in ("OFFICE\\bob", "Restored the version", "Stored the password", "Removed the"):
        assert text in said


def test_what_the_reference_says_is_refused_offline(reader):
    diod(reader, 564)
    Path("/srv/export/linked").write_text("twice\n")
    os.link("/srv/export/linked", "/srv/export/again")
    reader.env["XDG_CACHE_HOME"] = str(reader.home / ".cache")
    mounting = "9pmount fileserver export -a /srv/export -o offline"
    reader.run("mkdir export")
    for wrong in (
        f"{mounting},access=user", f"{mounting},actimeo=0", "smbfuse //nas export -o guest,offline",
    ):  # fmt: skip
        assert ": offline " in reader.run(f"! {wrong}")
    reader.run(f"{mounting}; smbfuse pin export; smbfuse offline export")
    top = reader.home / "export"
    for code, call, *arguments in (
        (errno.EHOSTDOWN, os.link, top / "f", top / "new"),
        (errno.EHOSTDOWN, os.mkfifo, top / "new"),
        (errno.EHOSTDOWN, os.chown, top / "f", ALICE, -1),
        (errno.EHOSTDOWN, (top / "linked").write_text, "new"),
        (errno.EOPNOTSUPP, os.getxattr, top / "f", "user.a"),
        (errno.EOPNOTSUPP, os.setxattr, top / "f", "user.a", b"b"),
    ):
        with pytest.raises(OSError) as caught:
            call(*arguments)
        assert caught.value.errno == code, call
    # As it ends, the daemon writes to its cache, which is in the home that is about to be removed.
    pid = status(top)["pid"]
    reader.unmount_all()
    wait_until(lambda: has_ended(pid), "the daemon to end")


def test_writeback_and_status(reader):
    disk = nas(reader)
    reader.run("mkdir work project; echo new >project/g")
    reader.run(example("docs/reference/writeback.md", "cp -r"))
    assert (disk / "project/g").read_text() == "new\n"
    assert "pending" in reader.run(example("docs/reference/writeback.md", "--save"))


def test_notify(reader):
    disk = nas(reader)
    mounting, watching = example("docs/reference/notify.md", "inotifywait").splitlines()
    said = reader.run(f"""
        mkdir scans; {mounting}
        coproc {{ exec 2>&1 {watching}
        }}
        read -u $COPROC; read -u $COPROC; echo scan >{disk}/page
        read -t 60 -u $COPROC heard; kill $COPROC_PID; echo $heard
    """)
    assert said.endswith("scans/ CLOSE_WRITE,CLOSE page\n")


def test_posix(reader):
    (key := nas(reader, NewSamba) / "key").touch()
    reader.run("mkdir code\n" + example("docs/reference/posix.md", "chmod"))
    assert stat.S_IMODE(key.stat().st_mode) == 0o600


def test_discovery(reader):
    nas(reader)
    script = "mkdir attic net old\n" + example("docs/reference/discovery.md", "vers=1.0")
    said = reader.run(script + "cat attic/photos/f old/f")
    assert "photos" in said and said.endswith("there\nthere\n")


def test_kerberos_snapshots_and_multichannel(reader):
    kdc = reader.enter_context(Kdc())
    kdc.add_user("alice", PASSWORD)
    add_alice(reader)
    disk = nas(reader, settings=kdc.samba_settings, prefix=kdc.prefix)
    (disk / ".snapshots" / SNAPSHOT).mkdir(parents=True)
    (disk / ".snapshots" / SNAPSHOT / "f").write_text("then\n")
    reader.env |= kdc.env
    script = "mkdir /mnt/projects /mnt/then /mnt/video\n"
    script += "".join(example("docs/reference/smb.md", text) for text in ("kinit", "max_chan"))
    script += example("docs/reference/versions.md", "snapshot=")
    said = reader.run(script + "cat /mnt/*/f", typed=PASSWORD + "\n")
    assert SNAPSHOT in said and said.endswith("there\nthen\nthere\n")


def test_9p(reader):
    diod(reader, 5640)
    plain = plain_9p(reader)
    reader.enter_context(plan9_auth.AuthServer(port=567))
    reader.enter_context(plan9_auth.TlsGate(plain.port, is_rcpu=True, port=17019))
    sshd = reader.enter_context(Sshd())
    (ssh := reader.home / "bin/ssh").write_text(
        f'#!/bin/sh\nexec {need("ssh")} -F {sshd.home}/config "$@"\n'
    )
    ssh.chmod(0o755)
    reader.env["PASSWD"] = plan9_auth.PASSWORDS["glenda"]
    script = "mkdir -p n/fs n/cpu vm host; (umask 77; echo password=unasked >.plan9-keys)\n"
    for text in ("vm:5640", "exec!", "rcpu!", "tcp!"):
        script += example("docs/guide/plan9-and-vms.md", text)
    script += "cat n/fs/f n/cpu/f vm/f host/export/f"
    assert reader.run(script) == "there\n" * 4
    (reader.home / "hello.py").write_text(example("docs/reference/9p.md", "ninep.connect"))
    assert "b'hello' 5\n" in reader.run("python hello.py vm:5640 /srv/export")
    reader.unmount_all()
