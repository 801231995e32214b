"""Plan 9 logins. drawterm proves the tests' auth server and server side; 9pmount then uses them."""

import contextlib
import glob
import os
import shutil
import subprocess
import sys

import pytest

from ninep.auth import des
from tests.support.mounts import Mount, command
from tests.support.ninep_servers import QUIET, Bridge, login_options
from tests.support.plan9_auth import DOMAIN, HOST_OWNER, PASSWORDS, AuthServer, ServerSide
from tests.support.processes import free_port, listening, spawn, stop, wait_until

NOBODY_THERE = "authsrv=127.0.0.1:1"
OWNER = f"uname={HOST_OWNER}", f"password={PASSWORDS[HOST_OWNER]}", NOBODY_THERE


@pytest.fixture
def bridge(tmp_path):
    (tmp_path / "f").write_text("served")
    with Bridge(tmp_path) as bridge:
        bridge.options = login_options(tmp_path, bridge.auth_server.address)
        yield bridge


def read_through(bridge, *options, **keywords):
    with Mount("9pmount", bridge.address, *options, **keywords) as mount:
        assert (mount.path / "root/f").read_text() == "served"
        return mount.log


def refusal(bridge, *options):
    words = [command("9pmount"), bridge.address, bridge.home, "-o", ",".join(options)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=60, start_new_session=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 32
    return line


@pytest.mark.parametrize("second_version", [False, True])
@pytest.mark.parametrize("protocol", ["dp9ik", "p9sk1"])
def test_drawterm_and_9pmount_log_in_alike(bridge, protocol, second_version):
    bridge.drawterm_side = ServerSide([protocol], second_version)
    bridge.gate.side = ServerSide([protocol], second_version)
    log = read_through(bridge, *bridge.options, arguments=["-D"])
    assert bridge.drawterm_side.logins == bridge.gate.side.logins == [protocol]
    assert "Tauth" in log and "horse" not in log and "served" not in log


def test_dp9ik_is_preferred_and_auth_pins_the_choice(bridge):
    read_through(bridge, *bridge.options)
    read_through(bridge, *bridge.options, "auth=p9sk1", f"authdom={DOMAIN}")
    assert bridge.side.logins == ["dp9ik", "p9sk1"]


@pytest.mark.parametrize("protocol", ["dp9ik", "p9sk1"])
def test_the_host_owner_makes_its_own_ticket(bridge, protocol):
    read_through(bridge, *OWNER, f"auth={protocol}")
    assert "wrong password" in refusal(bridge, *OWNER, f"auth={protocol}", "password=no")


def test_factotum_key_lines(bridge):
    key = des.key_from(b"correct horse battery").hex()
    for line in ("proto=dp9ik !password='correct horse battery'", f"proto=p9sk1 !hex={key}"):
        other = "key proto=dp9ik dom=elsewhere user=x !password=y"
        (bridge.home / "credentials").write_text(f"{other}\nkey dom={DOMAIN} user=glenda {line}\n")
        read_through(bridge, *bridge.options)
    assert bridge.side.logins == ["dp9ik", "p9sk1"]


def test_each_failure_says_which_it_was_and_none_downgrades(bridge):
    options = bridge.options
    assert "wrong password, or unknown user" in refusal(bridge, *options, "password=no")
    assert "unknown user 'nemo'" in refusal(bridge, *options, "uname=nemo")
    assert "auth server is unreachable" in refusal(bridge, *options, NOBODY_THERE)
    assert f"no key for what the server offers ('p9sk1@{DOMAIN}'" in refusal(bridge)
    assert "no key" in refusal(bridge, *options, "authdom=elsewhere")
    assert "authentication failed" in refusal(bridge, "auth=none")
    bridge.side.impostor = True
    assert "could not prove" in refusal(bridge, *options)
    assert set(bridge.side.attempts) == {"dp9ik"}
    bridge.auth_server.allows_des = False
    assert "DES is disabled" in refusal(bridge, *options, "auth=p9sk1")


def test_a_second_password_is_tried_and_then_kept(bridge):
    passwords = "password=old", f"password2={PASSWORDS['glenda']}"
    with Mount("9pmount", bridge.address, *bridge.options, *passwords, "actimeo=0") as mount:
        bridge.gate.hang_up()
        assert (mount.path / "root/f").read_text() == "served"
    assert (len(bridge.side.logins), len(bridge.side.attempts)) == (2, 3)


def test_a_refusal_names_the_quotes_around_a_password(bridge):
    (bridge.home / "credentials").write_text(f'user=glenda\npass="{PASSWORDS["glenda"]}"\n')
    assert "the quotes around the password" in refusal(bridge, *bridge.options)


def test_a_reconnect_logs_in_again_but_does_not_repeat_a_rejected_password(bridge, monkeypatch):
    (bridge.home / "credentials").write_text(f"user=glenda\npass={PASSWORDS['glenda']}\n")
    with Mount("9pmount", bridge.address, *bridge.options, "actimeo=0") as mount:
        bridge.gate.hang_up()
        assert (mount.path / "root/f").read_text() == "served"
        monkeypatch.setitem(PASSWORDS, "glenda", "changed")
        bridge.gate.hang_up()
        for _ in range(3):
            with pytest.raises(PermissionError):
                (mount.path / "root/f").read_text()
        assert (len(bridge.side.logins), len(bridge.side.attempts)) == (2, 3)
        (bridge.home / "credentials").write_text("user=glenda\npass=changed\n")
        assert (mount.path / "root/f").read_text() == "served"
    assert (len(bridge.side.logins), len(bridge.side.attempts)) == (3, 4)


@contextlib.contextmanager
def py9p(tmp_path):
    found = [
        shutil.which("python2.7"),
        *glob.glob(os.path.expanduser("~/.pyenv/versions/2.7*/bin/python")),
    ]
    works = (
        each
        for each in found
        if each and not subprocess.run([each, "-m", "pip"], **QUIET).returncode
    )
    if (python := next(works, None)) is None:
        pytest.skip("needs Python 2.7")
    library = os.path.join(sys.prefix, "py9p")
    assert os.path.isdir(library), "scripts/test installs py9p where there is a Python 2.7"
    port = free_port()
    words = [
        python,
        f"{library}/bin/9pfs",
        "-c",
        "sk1",
        "-a",
        "127.0.0.1",
        "-p",
        port,
        "-r",
        tmp_path,
    ]
    server = spawn(
        [*words, HOST_OWNER, DOMAIN], stdin=subprocess.PIPE, env={"PYTHONPATH": library}, **QUIET
    )
    try:
        server.stdin.write(PASSWORDS[HOST_OWNER].encode() + b"\n")
        server.stdin.close()
        wait_until(lambda: listening(port), "py9p")
        yield f"127.0.0.1:{port}"
    finally:
        stop(server)


def test_a_p9sk1_mount_of_py9p(tmp_path):
    (tmp_path / "f").write_text("served")
    with py9p(tmp_path) as address, AuthServer() as auth_server:
        for options in (login_options(tmp_path, auth_server.address), OWNER):
            with Mount("9pmount", address, *options, "auth=p9sk1") as mount:
                assert (mount.path / "f").read_text() == "served"
