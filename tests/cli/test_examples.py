"""The manual's examples. Where one would ask for a password, $PASSWD has it."""

import os
import stat
from pathlib import Path

import pytest

from tests.support import plan9_auth
from tests.support.examples import Reader, example
from tests.support.kdc import Kdc
from tests.support.ninep_servers import P9fs, diod_command
from tests.support.processes import need, start_server, stop
from tests.support.samba import PASSWORD, USER, NewSamba, Samba
from tests.support.sshd import Sshd

SNAPSHOT = "@GMT-2024.01.31-12.00.00"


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


def test_the_readme(reader):
    nas(reader)
    plain_9p(reader)
    fstab = reader.home / "fstab"
    fstab.write_text("//nas/photos /mnt cifs guest 0 0\n")
    reader.put_over("/etc/fstab", fstab)
    said = reader.run(example("README.md", "smbfuse browse") + "cat n/fs/f")
    assert "//nas/photos" in said and "+//nas/photos /mnt smbfs" in said
    assert said.endswith("there\n") and os.listdir(reader.home / "photos") == []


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
    (users := reader.home / "passwd").write_text(
        Path("/etc/passwd").read_text() + "alice:x:4321:65534::/:/bin/false\n"
    )
    reader.put_over("/etc/passwd", users)
    disk = nas(reader, settings=kdc.samba_settings, prefix=kdc.prefix)
    (disk / ".snapshots" / SNAPSHOT).mkdir(parents=True)
    (disk / ".snapshots" / SNAPSHOT / "f").write_text("then\n")
    reader.env |= kdc.env
    script = "mkdir /mnt/projects /mnt/then /mnt/video\n"
    script += "".join(
        example("docs/reference/smb.md", text) for text in ("kinit", "snapshot=", "max_chan")
    )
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
    script += example("docs/reference/9p.md", "rcpu!cpu") + "cat n/fs/f n/cpu/f vm/f host/export/f"
    assert reader.run(script) == "there\n" * 4
    (reader.home / "hello.py").write_text(example("docs/reference/9p.md", "ninep.connect"))
    assert "b'hello' 5\n" in reader.run("python hello.py vm:5640 /srv/export")
    reader.unmount_all()
