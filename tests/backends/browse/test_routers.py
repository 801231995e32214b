"""What holds on a mount of one share also holds on one that joins several."""

import contextlib
import errno
import os
import subprocess

import pytest

from tests.support.checks import fails_with
from tests.support.mounts import Mount
from tests.support.processes import need, wait_until
from tests.support.programs import OK, Program
from tests.support.samba import PASSWORD, Samba
from tests.support.sites import Site
from tests.support.tripwire import OTHER, Tripwire

SHARES = [f"s{number}" for number in range(5)]
ROUTERS = ["host", "dfs", "neighborhood"]


@pytest.fixture
def site():
    """Five shares of one folder, and a DFS namespace with a link of the same name to each."""
    plain = {"copy": "share", "msdfs root": "no"}
    server = Samba(
        {"server min protocol": "NT1"}, {"msdfs root": "yes"}, dict.fromkeys(SHARES, plain)
    )
    (server.root / "data").mkdir()
    for name in SHARES:
        (server.root / name).symlink_to(f"msdfs:127.0.0.1\\{name}\\data")
    with Site("samba", server=server) as site:
        site.wire = site.enter_context(Tripwire(site))
        yield site


@contextlib.contextmanager
def mounted(site, router, *options, passwords=f"password={PASSWORD}"):
    """Yields the mount, and the path of the server's folder `data` through each share."""
    login = f"username=root\n{passwords}\n"
    site.server.credentials.write_text("[127.0.0.1]\n" * (router == "neighborhood") + login)
    source, pattern = {
        "host": ("//127.0.0.1", "{}/data"),
        "dfs": ("//127.0.0.1/share", "{}"),
        "neighborhood": ("//", "127.0.0.1/{}/data"),
    }[router]
    options += f"credentials={site.server.credentials}", f"port={site.wire.port}"
    with Mount("smbfuse", source, *options) as mount:
        yield mount, [mount.path / pattern.format(name) for name in SHARES]


@pytest.mark.parametrize("request_number", [1, 2, 3, 4])
def test_the_first_use_of_a_share_outlasts_a_reset_during_its_login(site, request_number):
    with mounted(site, "host") as (_, folders), Program() as program:
        with site.wire.trap("lose reply", request_number, effects=(OTHER,)) as trap:
            assert program.attempt(f"os.stat('{folders[0]}')") == OK
        assert trap.sprung.is_set()


@pytest.mark.parametrize("router", ROUTERS)
def test_a_removal_whose_reply_is_lost_succeeds(site, router):
    (disk := site.disk / "data/sub").mkdir()
    with mounted(site, router) as (_, folders), Program() as program:
        for call in ("unlink", "rmdir"):
            (disk / call).touch() if call == "unlink" else (disk / call).mkdir()
        program.enter(folders[0] / "sub")
        for call in ("unlink", "rmdir"):
            with site.wire.trap("lose reply") as trap:
                assert program.attempt(f"os.{call}('{call}')") == OK
            assert trap.sprung.is_set() and not (disk / call).exists()


@pytest.mark.parametrize("router", ROUTERS)
def test_a_change_is_heard_before_the_next_poll(site, router):
    other = site.mount()
    with mounted(site, router, "notify=3600") as (mount, folders), Program() as program:
        program.run("import ctypes; libc = ctypes.CDLL(None); events = libc.inotify_init()")
        # The second share is connected only when the first is being watched already.
        for number, folder in enumerate(folders[:2], 1):
            program.run(f"os.listdir({bytes(folder)})")
            program.run(
                f"assert libc.inotify_add_watch(events, {bytes(folder)}, 0x100) == {number}"
            )
            wait_until(lambda n=number: mount.status()["watched_folders"] == n, "the watch")
            # The first change could be found by the listing with which a watch begins.
            for name in (f"early{number}", f"late{number}"):
                (other.path / "data" / name).touch()
                program.run(f"""
                    while True:
                        watch, _, _, size = memoryview(event := os.read(events, 32)).cast('I')[:4]
                        if (watch, event[16:].rstrip(b'\\0')) == ({number}, b'{name}'): break
                """)


def lock_after_three_bad_logins(server):
    words = need("pdbedit"), "-s", server.config, "-P", "bad lockout attempt", "-C", "3"
    subprocess.run(words, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("router", "options"), [*((router, ()) for router in ROUTERS), ("host", ("vers=1.0",))]
)
def test_a_changed_password_does_not_lock_the_account(site, router, options):
    lock_after_three_bad_logins(site.server)
    with mounted(site, router, "actimeo=0", *options) as (_, folders):
        for folder in folders:
            os.listdir(folder)
        site.server.set_password("changed")
        site.wire.hang_up()
        for folder in folders:
            with fails_with(errno.EACCES):
                (folder / "f").touch()
    with mounted(site, router, *options, passwords="password=changed") as (_, folders):
        assert os.listdir(folders[0]) == []


def test_all_shares_go_over_to_the_second_password_without_locking_the_account(site):
    lock_after_three_bad_logins(site.server)
    passwords = f"password={PASSWORD}\npassword2=next"
    with mounted(site, "host", "actimeo=0", passwords=passwords) as (_, folders):
        for password in ("next", PASSWORD, None):
            for folder in folders:
                (folder / "f").touch()
            if password:
                site.server.set_password(password)
                site.wire.hang_up()
