"""Reaching a 9P server through a command (exec!), open descriptors, or a namespace (ns!)."""

import errno
import os
import pty
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import pytest

import ninep
from tests.support.checks import fails_with, sh
from tests.support.mounts import Mount, command, is_mounted
from tests.support.ninep_servers import Diod, diod_command
from tests.support.processes import has_ended, spawn, stop, wait_until
from tests.support.sshd import Sshd


@pytest.fixture
def tree(tmp_path):
    (folder := tmp_path / "a tree; $HOME").mkdir()
    (folder / "f").write_text("data")
    return folder


@pytest.fixture
def diod(tree):
    return diod_command(tree.parent, "--rfdno=0", "--wfdno=1", "-e", tree)


@pytest.fixture
def point(tmp_path):
    (folder := tmp_path / "point").mkdir()
    yield folder
    subprocess.run(["umount", "-cl", folder], capture_output=True)


def run(*words, **options):
    return subprocess.run(
        [command("9pmount"), *words], stderr=subprocess.PIPE, text=True, timeout=60, **options
    )


def children(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@pytest.mark.parametrize("ending", ["unmount", "kill"])
def test_ssh_is_started_again_and_ends_with_the_mount(tree, diod, ending):
    with Sshd() as sshd, Mount("9pmount", sshd.address(diod), f"aname={tree}") as mount:
        with open(mount.path / "f", "r+b", 0) as file:
            (first,) = children(mount.process.pid)
            os.kill(first, signal.SIGKILL)
            file.write(b"D" * 500_000)
        assert (tree / "f").read_bytes() == b"D" * 500_000 and mount.status()["reconnects"] == 1
        second = children(mount.process.pid)
        if ending == "kill":
            mount.process.kill()
            sh(f"umount -cl {mount.path}", "/")
        else:
            assert mount.unmount() == 0
        wait_until(lambda: all(map(has_ended, second)), "ssh to end")


def test_ssh_may_ask_on_the_terminal_and_outlives_it(tree, diod, point):
    with Sshd(passphrase="open sesame") as sshd:
        ours, theirs = pty.openpty()
        words = ["setsid", "-cw", command("9pmount"), sshd.address(diod), point, "-a", tree]
        mounting = subprocess.Popen(words, stdin=theirs, stdout=theirs, stderr=theirs)
        os.close(theirs)
        with open(ours, "r+b", 0) as terminal:
            said = b""
            while b"passphrase" not in said:
                said += terminal.read(999)
            terminal.write(b"open sesame\n")
            assert mounting.wait(30) == 0
        assert sh("cat f; echo new >g", point) == "data"
        assert (tree / "g").read_text() == "new\n"


@pytest.mark.parametrize(
    "text, said",
    [
        (
            "sh -c 'echo x >>ran; echo \"no\033[2J way\" >&2; exit 3'",
            r"sh ended with status 3: 'no\x1b",
        ),
        ("ssh -F /dev/null -p 1 127.0.0.1", "port 1: Connection refused"),
        ("no-such-program", "cannot run 'no-such-program'"),
        ("echo $(touch ran) 'open", "No closing quotation"),
        ("echo Welcome; touch ran", "check what runs there"),
    ],
)
def test_a_command_that_fails_says_why_in_one_line(tmp_path, point, text, said):
    done = run(f"exec!{text}", point, cwd=tmp_path)
    assert done.returncode and said in done.stderr and done.stderr.count("\n") == 1
    assert "\x1b" not in done.stderr and not is_mounted(point)
    ran = tmp_path / "ran"
    assert ran.read_text() == "x\n" if text.startswith("sh") else not ran.exists()


@pytest.mark.parametrize("form", ["socket", "pipes", "standard"])
def test_descriptors(tree, diod, point, form):
    if form == "socket":
        ours, theirs = (each.detach() for each in socket.socketpair())
        reading = writing = ours
        server = spawn(diod, stdin=theirs, stdout=theirs)
        unused = {ours, theirs}
    else:
        (reading, its_output), (its_input, writing) = os.pipe(), os.pipe()
        server = spawn(diod, stdin=its_input, stdout=its_output)
        unused = {reading, writing, its_input, its_output}
    if form == "standard":
        done = run("-", point, "-a", tree, stdin=reading, stdout=writing)
    else:
        options = f"trans=fd,rfdno={reading},wfdno={writing}"
        done = run("nodev", point, "-a", tree, "-o", options, pass_fds={reading, writing})
    for each in unused:
        os.close(each)
    assert (done.returncode, done.stderr) == (0, "")
    (point / "g").write_bytes(data := os.urandom(3 << 20))
    assert (tree / "g").read_bytes() == (point / "g").read_bytes() == data
    stop(server)
    with fails_with(errno.EIO):
        (point / "h").touch()


@pytest.mark.parametrize(
    "options, said",
    [("trans=fd,rfdno=3", "go together"), ("trans=fd,rfdno=3,wfdno=3", "descriptor 3 is not open")],
)
def test_bad_descriptors(point, options, said):
    done = run("nodev", point, "-o", options)
    assert done.returncode == 1 and said in done.stderr


def test_a_service_in_the_namespace(point):
    with Diod() as server:
        (server.root / "f").write_text("data")
        environment = os.environ | {"NAMESPACE": str(server.home)}
        assert "use ns!socket" in run("socket", point, env=environment).stderr
        with Mount("9pmount", "ns!socket", *server.options, env=environment) as mount:
            assert (mount.path / "f").read_text() == "data"
        os.chown(server.socket, 1234, -1)
        assert "not your socket" in run("ns!socket", point, env=environment).stderr


def test_the_default_namespace(monkeypatch):
    monkeypatch.delenv("NAMESPACE", raising=False)
    monkeypatch.setenv("USER", "glenda")
    monkeypatch.setenv("DISPLAY", ":1.0")
    assert str(ninep.parse_address("ns!acme")) == "unix!/tmp/ns.glenda.:1/acme"


async def test_the_library_takes_a_command_and_descriptors(tree, diod):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        server = spawn(diod, stdin=theirs, stdout=theirs)
        numbers = f"trans=fd,rfdno={ours.fileno()},wfdno={ours.fileno()}"
        for address in (f"exec!{shlex.join(map(str, diod))}", numbers):
            async with ninep.connect(address, aname=str(tree)) as client:
                assert (await client.stat("f")).size == 4
        stop(server)
