"""Starting, failing, ending, and `smbfuse status`."""

import json
import os
import pty
import signal
import socket
import sys
from pathlib import Path

import pytest

from tests.cli.support import covered, run, status, succeed
from tests.support.mounts import command, is_mounted, mount_9p, mount_smb
from tests.support.ninep_servers import P9fs
from tests.support.processes import has_ended, wait_until
from tests.support.samba import PASSWORD, Samba

SMBFUSE, NINEPMOUNT = command("smbfuse"), command("9pmount")


def failure(point, *words, code=32):
    done = run(*words)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, is_mounted(point)) == (code, False)
    return line


@pytest.mark.parametrize("ending", ["umount", "fusermount3 -u", "SIGTERM"])
def test_the_mount_is_usable_on_return_and_the_daemon_ends_with_it(samba, point, ending):
    succeed(SMBFUSE, samba.source, point, "-o", f"credentials={samba.credentials},suid,dev")
    assert (point / "f").read_text() == "served"
    assert (
        f"{samba.source} {point} fuse.smbfuse rw,nosuid,nodev," in Path("/proc/mounts").read_text()
    )
    pid = status(point)["pid"]
    if ending == "SIGTERM":
        os.kill(pid, signal.SIGTERM)
    else:
        succeed(*ending.split(), point)
    wait_until(lambda: has_ended(pid), "the daemon to end")
    assert not is_mounted(point)


def test_each_failure_is_one_line_with_its_cause(samba, diod, point):
    good = "-o", f"credentials={samba.credentials}"
    host = samba.source.removesuffix("/share")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        quiet = f"127.0.0.1:{silent.getsockname()[1]}"
        cases = {
            "password": (SMBFUSE, samba.source, point, *good, "-o", "password=no"),
            "its shares are 'share'": (SMBFUSE, f"{host}/nothing", point, *good),
            "refused": (SMBFUSE, "//127.0.0.1:1/share", point, *good),
            "timed out": (SMBFUSE, f"//{quiet}/share", point, *good),
            "unknown host": (SMBFUSE, "//no.such.invalid/share", point, *good),
            "create it with mkdir": (SMBFUSE, samba.source, point / "missing", *good),
            "the aname '/nothing'": (NINEPMOUNT, diod.address, point, "-a", "/nothing"),
            "connection refused": (NINEPMOUNT, "127.0.0.1:1", point),
            "does not answer": (NINEPMOUNT, quiet, point),
            "unknown host;": (NINEPMOUNT, "no.such.invalid", point),
            "no /dev/fuse": (
                "unshare", "-m", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "-",
                NINEPMOUNT, diod.address, point,
            ),
        }  # fmt: skip
        for cause, words in cases.items():
            assert cause in failure(point, *words)


def test_usage(samba, point):
    assert "MOUNTPOINT" in failure(point, SMBFUSE, samba.source, code=1)
    assert "no password" in failure(point, SMBFUSE, samba.source, point, code=1)
    assert "'\\x1b[2J'" in failure(point, SMBFUSE, samba.source, point, "-o", "\x1b[2J", code=1)
    assert "actimeo=SECONDS" in succeed(NINEPMOUNT, "--help")


@pytest.mark.parametrize("way", ["option", "second", "source", "environment"])
def test_no_password_shows_in_ps_or_the_mount_table(samba, point, way):
    source = f"smb://root{f':{PASSWORD}' * (way == 'source')}@{samba.source[2:]}"
    options = ["-o", f"pass={PASSWORD}"] * (way == "option")
    options += ["-o", f"password2={PASSWORD}", "-o", "pass=old"] * (way == "second")
    succeed(
        SMBFUSE, source, point, *options, env={"PASSWD": PASSWORD} if way == "environment" else {}
    )
    report = status(point)
    process = Path(f"/proc/{report['pid']}")
    seen = [
        each.read_text() for each in (process / "cmdline", process / "environ", process / "mounts")
    ]
    assert str(point) in seen[0] and PASSWORD not in f"{seen} {report}"


def test_the_prompt(samba, point):
    child, terminal = pty.fork()
    if not child:
        os.execv(SMBFUSE, [SMBFUSE, samba.source, str(point), "-o", "user=root"])
    assert os.read(terminal, 100) == b"Password for root@127.0.0.1: "
    os.write(terminal, PASSWORD.encode() + b"\n")
    assert os.read(terminal, 100) == b"\r\n"
    assert os.waitpid(child, 0)[1] == 0
    os.close(terminal)
    assert (point / "f").read_text() == "served"


def test_the_daemon_logs_to_syslog(diod, point, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(str(tmp_path / "log"))
        syslog.settimeout(20)
        script = f"""mount -t tmpfs none /dev; mknod /dev/fuse c 10 229; mknod /dev/null c 1 3
            ln -s {tmp_path}/log /dev/log; "$@" 2> /dev/null; ls {point}/missing; umount {point}"""
        run(
            "unshare",
            "-m",
            "sh",
            "-c",
            script,
            "-",
            NINEPMOUNT,
            diod.address,
            point,
            "-a",
            diod.root,
            "-D",
        )
        while f"{point}: -> T" not in (line := syslog.recv(1000).decode()):
            pass
    assert "9pmount[" in line


def test_readiness_is_signalled(diod, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(20)
        with mount_9p(
            diod, address=str(diod.socket), env={"NOTIFY_SOCKET": str(tmp_path / "notify")}
        ) as mount:
            assert systemd.recv(100) == b"READY=1"
            assert status(mount.path)["dialect"] == "9P2000.L"


def test_status_answers_with_the_server_down():
    with Samba() as samba, mount_smb(samba, "seal") as mount:
        (mount.path / "f").write_bytes(bytes(1000))
        report = wait_until(lambda: status(mount.path), "the status")
        wanted = {
            "state": "connected",
            "dialect": "3.1.1",
            "user": "root",
            "encryption": "AES-128-GCM",
        }
        assert report.items() >= (wanted | {"bytes_written": 1000, "unsent_bytes": 0}).items()
        samba.kill()
        wait_until(lambda: status(mount.path)["state"] == "disconnected", "the loss to show")
        done = run(SMBFUSE, "status", mount.path)
        assert done.returncode == 32 and "last error    none" not in done.stdout
        samba.start()
        wait_until(lambda: status(mount.path)["reconnects"] == 1, "the reconnect")


def test_a_killed_daemons_mount_is_recognised(diod, point):
    words = NINEPMOUNT, diod.address, point, "-a", diod.root
    succeed(*words)
    assert "already mounted" in run(*words).stderr
    os.kill(pid := status(point)["pid"], signal.SIGKILL)
    wait_until(lambda: has_ended(pid), "the daemon to end")
    succeed("sh", "-c", status(point)["clear_with"])
    succeed(*words)


def test_9pmount_has_status_and_sync(diod, point, tmp_path):
    options = f"writeback,writeback_dir={tmp_path}"
    succeed(NINEPMOUNT, diod.address, point, "-a", diod.root, "-o", options)
    for words in ([], [point]):
        assert f" on {point}\n" in run(NINEPMOUNT, "status", *words).stdout
    assert json.loads(succeed(NINEPMOUNT, "status", point, "--json"))[0]["type"] == "9pmount"
    (point / "synced").write_text("new")
    succeed(NINEPMOUNT, "sync", point)
    assert (diod.root / "synced").read_text() == "new"
    assert "is no smbfuse or 9pmount mount" in run(NINEPMOUNT, "sync", tmp_path / "none").stderr


@pytest.mark.parametrize("host", ["status", "sync"])
def test_a_host_that_is_named_like_a_subcommand_still_mounts(point, tmp_path, host):
    (tmp_path / "hosts").write_text(f"127.0.0.1 localhost {host}\n")
    server = P9fs()
    server.port = 564
    with server, covered("/etc/hosts", "--bind", tmp_path / "hosts"):
        (server.root / "f").write_text("served")
        for flags in (["-o", "ro"], []):
            done = run(NINEPMOUNT, host, point, *flags)
            assert (done.returncode, (point / "f").read_text()) == (0, "served")
            # Only a line that could also be the subcommand gets a note.
            assert (f"tcp!{host}" in done.stderr) == (not flags)
            assert "already mounted" in run(NINEPMOUNT, host, point, "-o", "ro").stderr
            succeed("umount", point)


@pytest.mark.parametrize("name", ["status", "sync"])
def test_status_and_sync_start_without_the_slow_imports(name):
    said = run(sys.executable, "-X", "importtime", SMBFUSE, name).stderr
    imported = {line.rpartition("|")[2].strip() for line in said.splitlines()}
    assert "smbfuse.cli.status_socket" in imported
    assert not imported & {"trio", "dataclasses", "ctypes", "difflib"}
