"""Passwords that change under a mount, GNOME's own keyring, and `smbfuse login`."""

import contextlib
import errno
import os
import signal
import subprocess

import pytest

from tests.office.conftest import mounted, smbfuse
from tests.support.desktop import Bus
from tests.support.mounts import Mount
from tests.support.office import ME, Office
from tests.support.processes import need, spawn, stop, wait_until
from tests.support.relay import Relay
from tests.support.samba import PASSWORD

NEW = "n3w, pass=wörd"


@pytest.fixture(scope="module")
def server():
    with Office({"log level": "0 auth_audit:2"}) as office:
        (office.root / "f").write_text("there")
        yield office


@pytest.fixture
def office(server):
    server.set_password(PASSWORD)
    write_password(server, PASSWORD)
    (server.home / "log").write_text("")
    return server


def write_password(office, password, user=ME):
    office.credentials.write_text(f"username={user}\npassword={password}\n")


def bad_logins(office):
    return (office.home / "log").read_text().count("NT_STATUS_WRONG_PASSWORD")


def outcome(mount):
    try:
        return (mount.root / "f").read_text()
    except OSError as error:
        return error.errno


def lock_out(office, relay, mount):
    assert outcome(mount) == "there"
    office.set_password(NEW)
    relay.reset()
    wait_until(lambda: "not trying again" in (mount.status()["last_error"] or ""), "the refusal")


class Keyring(Bus):
    def __enter__(self):
        super().__enter__()
        self.env = os.environ | {"DBUS_SESSION_BUS_ADDRESS": self.address, "HOME": str(self.home)}
        self.env |= {"XDG_DATA_HOME": str(self.home), "XDG_RUNTIME_DIR": str(self.home)}
        words = [need("gnome-keyring-daemon"), "--foreground", "--unlock", "--components=secrets"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.daemon = spawn(words, stdin=subprocess.PIPE, env=self.env, **quiet)
        self.callback(stop, self.daemon)
        with self.daemon.stdin as unlocking:
            unlocking.write(b"keyring's own")
        self.await_name("org.freedesktop.secrets")
        return self

    def tool(self, action, *words, text=None):
        """secret-tool, with the attributes that GNOME Files gives to an entry."""
        attributes = "protocol smb server 127.0.0.1 domain WORKGROUP user", ME
        schema = "xdg:schema", "org.gnome.keyring.NetworkPassword"
        words = [need("secret-tool"), action, *words, *schema, *" ".join(attributes).split()]
        return subprocess.run(
            words, input=text, env=self.env, capture_output=True, text=True, timeout=30
        ).stdout

    def store(self, password):
        self.tool("store", "--label=saved by Files", text=password)

    def lock(self):
        top, api = "/org/freedesktop/secrets", "org.freedesktop.Secret.Service"
        self.call("org.freedesktop.secrets", top, api, "Lock", "ao", ([f"{top}/collection/login"],))


@pytest.fixture
def keyring():
    with Keyring() as made:
        yield made


@pytest.mark.parametrize("way", ["plain", "smb1", "host", "writeback"])
def test_a_corrected_file_is_read_again_and_no_password_is_tried_twice(office, way):
    with Relay(office.port) as relay, mounted(office, way, "actimeo=0", port=relay.port) as mount:
        lock_out(office, relay, mount)
        assert [outcome(mount) for _ in range(5)] == [errno.EACCES] * 5
        for password, user in (("", ME), ("another's", "somebody"), ("a typo", ME)):
            write_password(office, password, user)
            assert [outcome(mount) for _ in range(3)] == [errno.EACCES] * 3
        write_password(office, NEW)
        assert (outcome(mount), bad_logins(office)) == ("there", 2)
        assert NEW not in mount.log and PASSWORD not in mount.log


def test_a_second_password_that_is_added_does_not_revive_the_first(office):
    with Relay(office.port) as relay, mounted(office, "actimeo=0", port=relay.port) as mount:
        lock_out(office, relay, mount)
        write_password(office, f"{PASSWORD}\npassword2={NEW}")
        assert (outcome(mount), bad_logins(office)) == ("there", 1)


def test_a_file_that_was_corrected_in_time_lets_no_call_fail(office):
    with Relay(office.port) as relay, mounted(office, "actimeo=0", port=relay.port) as mount:
        office.set_password(NEW)
        write_password(office, NEW)
        relay.reset()
        assert outcome(mount) == "there"


@pytest.mark.parametrize("is_connected_first", [True, False])
def test_an_offline_mount_delivers_once_the_file_is_corrected(office, is_connected_first):
    with Relay(office.port) as relay, mounted(office, "offline", port=relay.port) as mount:
        os.listdir(mount.root)
        relay.cut()
        wait_until(lambda: mount.status()["offline"], "the outage")
        (mount.root / f"{is_connected_first}").write_text("ours")
        if not is_connected_first:
            mount.kill_and_remount()
        office.set_password(NEW)
        relay.resume()
        wait_until(lambda: bad_logins(office), "the refusal")
        write_password(office, NEW)
        wait_until((office.root / f"{is_connected_first}").exists, "the delivery")
        assert (mount.sync(), bad_logins(office)) == ([], 1)


def test_a_share_that_was_saved_in_files_just_mounts_and_follows_the_keyring(office, keyring):
    keyring.store(PASSWORD)
    with Relay(office.port) as relay:
        source = f"//127.0.0.1:{relay.port}/share"
        with Mount("smbfuse", source, "actimeo=0", env=keyring.env) as mount:
            wait_until(mount.status, "the daemon to listen")
            lock_out(office, relay, mount)
            keyring.store(NEW)
            assert (outcome(mount), bad_logins(office)) == ("there", 1)


@pytest.mark.parametrize("trouble", ["locked", "does not answer", "absent", "another user"])
def test_a_keyring_without_an_answer_does_not_hang_a_mount(office, keyring, tmp_path, trouble):
    keyring.store(PASSWORD)
    env, user = keyring.env, "bin" if trouble == "another user" else ME
    if trouble == "locked":
        keyring.lock()
    elif trouble == "does not answer":
        keyring.daemon.send_signal(signal.SIGSTOP)
    elif trouble == "absent":
        env = env | {"DBUS_SESSION_BUS_ADDRESS": "unix:path=/nowhere"}
    [line] = smbfuse(office.source, tmp_path, "-o", f"user={user}", env=env, code=1).splitlines()
    assert "no password" in line and (trouble in line or trouble in ("absent", "another user"))


@pytest.mark.parametrize("way", ["plain", "smb1"])
def test_login_checks_stores_and_hands_over(office, keyring, way):
    with contextlib.ExitStack() as stack:
        relay = stack.enter_context(Relay(office.port))
        mount = stack.enter_context(mounted(office, way, "actimeo=0", port=relay.port))
        lock_out(office, relay, mount)
        login, env = ("login", f"127.0.0.1:{relay.port}"), keyring.env
        assert "wrong user name or password" in smbfuse(*login, input="typo\n", env=env, code=32)
        assert (keyring.tool("lookup"), outcome(mount)) == ("", errno.EACCES)
        said = smbfuse(*login, input=f"{NEW}\n", env=env)
        assert str(mount.path) in said and NEW not in said
        assert (keyring.tool("lookup"), outcome(mount), bad_logins(office)) == (NEW, "there", 2)
        smbfuse(*login, "--forget", env=env)
        assert keyring.tool("lookup") == ""


def test_login_updates_the_entry_of_files_and_leaves_other_accounts_mounts_alone(office, keyring):
    keyring.store("outdated")
    with Mount("smbfuse", office.source, f"user=bin%{PASSWORD}") as other:
        said = smbfuse("login", f"{ME}@127.0.0.1:{office.port}", input=PASSWORD, env=keyring.env)
        assert str(other.path) not in said
    assert keyring.tool("search", "--all").count("secret = ") == 1
    assert keyring.tool("lookup") == PASSWORD


def test_login_says_when_the_keyring_is_locked(office, keyring):
    keyring.lock()
    login = "login", f"{ME}@127.0.0.1:{office.port}"
    assert "locked" in smbfuse(*login, input=PASSWORD, env=keyring.env, code=32)


def test_the_refusal_of_multiuser_points_to_the_guide(office, tmp_path):
    assert "docs/guide/office.md" in smbfuse(office.source, tmp_path, "-o", "multiuser", code=1)
