"""The habits of ksmbd, and of Samba as a NAS sets it up."""

import contextlib
import errno
import fcntl
import os
import signal
import subprocess
import time

import pytest

from tests.differential.locks import set_lock
from tests.support.checks import fails_with, opened, python, sh
from tests.support.mounts import status_of
from tests.support.processes import wait_until
from tests.support.samba import Nas
from tests.support.sites import Site

on_ksmbd = pytest.mark.on("ksmbd", "ksmbd-leases")
signed_or_sealed = pytest.mark.parametrize("options", [(), ("seal",)], ids=["signed", "sealed"])
either_dialect = pytest.mark.parametrize("vers", ["vers=3", "vers=1.0"])


on_nas = pytest.mark.on("nas", alone=True)


def reconnects(top):
    return status_of(top)["reconnects"]


@on_ksmbd
@signed_or_sealed
def test_an_unreadable_file_is_refused_at_once(place, options):
    (place.disk / "secret").write_text("x")
    (place.disk / "secret").chmod(0o600)
    (place.disk / "empty").touch()
    with place.site.new_mount("cache=none", *options, share="plain") as mount:
        with fails_with(errno.EACCES):
            (mount.root / place.disk.name / "secret").read_bytes()
        assert (mount.root / place.disk.name / "empty").read_bytes() == b""
        assert reconnects(mount.path) == 0


@on_ksmbd
@signed_or_sealed
@pytest.mark.needs("no posix")
def test_keep_alives_breaks_and_cancelled_waits_cost_no_connection(place, options):
    ours = place.through("echo_interval=1", *options)
    theirs = place.through(*options, copy=1)
    with opened(ours / "f") as file:
        os.write(file, b"data")
        assert set_lock(file, fcntl.F_WRLCK, 0, 2)
        time.sleep(2.5)
        code = (
            "import fcntl, signal; signal.signal(2, signal.SIG_DFL); "
            "f = os.open(sys.argv[1], os.O_RDWR); print(); fcntl.lockf(f, fcntl.LOCK_EX)"
        )
        with python(code, theirs / "f") as waiter:
            waiter.stdout.readline()
            time.sleep(0.5)
            waiter.send_signal(signal.SIGINT)
            assert waiter.wait(20) == -signal.SIGINT
        with opened(theirs / "f") as rival:
            assert not set_lock(rival, fcntl.F_WRLCK, 0, 1)
            with fails_with(errno.EACCES):
                os.pread(rival, 2, 0)
    assert (reconnects(ours.parent), reconnects(theirs.parent)) == (0, 0)


@pytest.mark.on("samba")
@pytest.mark.parametrize("lock", ["flock", "lockf"])
@pytest.mark.parametrize("history", ["EX", "SH EX", "EX SH", "SH EX SH EX"])
def test_a_waiter_is_kept_out_by_a_converted_lock(place, lock, history):
    code = f"""
        import fcntl
        file = os.open(sys.argv[1], os.O_RDWR)
        print()
        fcntl.{lock}(file, fcntl.LOCK_{"SH" if history.endswith("EX") else "EX"})
    """
    with opened(place.path / "f") as file:
        for kind in history.split():
            getattr(fcntl, lock)(file, getattr(fcntl, f"LOCK_{kind}"))
        rivals = place.through(copy=1) / "f"
        wait_until(rivals.exists, "the other mount to see the file")
        with python(code, rivals) as waiter:
            waiter.stdout.readline()
            time.sleep(0.5)
            assert waiter.poll() is None
            getattr(fcntl, lock)(file, fcntl.LOCK_UN)
            assert waiter.wait(30) == 0


@contextlib.contextmanager
def nas(kind, *options, **share_settings):
    """A NAS with these settings, its folder on its disk, and that folder through a mount."""
    settings = {key.replace("_", " "): value for key, value in share_settings.items()}
    with Site(kind, server=Nas(settings, {"server min protocol": "NT1"})) as site:
        yield site.server, site.hooked(site.disk), site.mount(*options).root


def attributes(server, name):
    listing = ["smbclient", f"//{server.host}/share", "-p", str(server.port), "-s", server.config]
    said = subprocess.check_output([*listing, "-A", server.credentials, "-c", f"allinfo {name}"])
    return said.split(b"attributes: ")[1].split()[0].decode()


@either_dialect
@on_nas
def test_a_file_is_not_hidden_by_a_name_that_it_once_had(kind, vers, tmp_path):
    sh("echo x > source; chmod 444 source", tmp_path)
    with nas(kind, vers, hide_files="/*.tmp/") as (server, disk, top):
        sh(
            "echo x > .t; mv .t f; mkdir .d; mv .d d; echo x > t.tmp; mv t.tmp g; "
            f"rsync -p {tmp_path}/source h",
            top,
        )
        assert sorted(os.listdir(disk)) == list("dfgh")
        assert [name for name in "fdgh" if "H" in attributes(server, name)] == []


@either_dialect
@on_nas
def test_an_open_file_is_removed_where_dot_names_are_vetoed(kind, vers):
    with nas(kind, vers, veto_files="/.*/") as (_, disk, top):
        sh("echo old > f; echo old > g; echo new > h", top)
        with (top / "f").open() as removed, (top / "g").open() as replaced:
            assert sh("rm -f f; mv h g; ls -A | grep -v recycle; cat g", top) == "g\nnew\n"
            assert not (disk / "f").exists()
            assert removed.read() == replaced.read() == "old\n"
        wait_until(lambda: set(os.listdir(disk)) <= {"g", "#recycle"}, "the silly names to go")


@either_dialect
@on_nas
@pytest.mark.needs("at once")
def test_an_open_file_reaches_the_bin_under_its_own_name(kind, vers):
    with nas(kind, vers) as (_, _, top):
        sh("mkdir d; echo precious > d/report.txt", top)
        with (top / "d/report.txt").open():
            sh("rm -r d", top)
        [found] = wait_until(lambda: list(top.glob("#recycle/**/*report.txt")), "the bin")
        assert found.read_text() == "precious\n"


@on_nas
def test_a_drop_folder_takes_uploads(kind, tmp_path):
    (tmp_path / "résumé").write_text("two")
    with nas(kind) as (_, disk, top):
        (disk / "drop").mkdir()
        os.removexattr(disk / "drop", "system.posix_acl_default")
        (disk / "drop").chmod(0o733)
        wait_until((top / "drop").exists, "the folder")
        sh(f"echo one > drop/f; cp {tmp_path}/résumé drop; cd drop; sleep 1.1; : > g", top)
        with fails_with(errno.EACCES):
            os.listdir(top / "drop")
        assert sh("cat f résumé g", disk / "drop") == "one\ntwo"


@either_dialect
@pytest.mark.parametrize("read_only", [False, True])
@on_nas
def test_access_asks_the_server(kind, vers, read_only):
    with nas(kind, vers, read_only="yes" if read_only else "no") as (_, disk, top):
        sh("mkdir d; touch f theirs; chmod 644 theirs", disk)
        wait_until((top / "theirs").exists, "the files")
        answers = [os.access(top / name, os.W_OK) for name in ("", "d", "f", "theirs")]
        assert answers == [not read_only] * 3 + [False]
        assert os.access(top / "f", os.R_OK)


@on_ksmbd
def test_a_reconnect_spares_the_mount_that_was_given_its_sessions_number(place):
    wire, top = place.wired("timeo=100")
    with wire.outage():
        time.sleep(0.5)
        newcomer = place.through("timeo=100") / "f"
        holder = os.open(newcomer, os.O_RDWR | os.O_CREAT)
        assert set_lock(holder, fcntl.F_WRLCK)
    try:
        os.statvfs(top)
        os.write(holder, b"locked")
        os.fsync(holder)
    finally:
        os.close(holder)
    assert reconnects(newcomer.parents[1]) == 0


@on_ksmbd
@signed_or_sealed
@pytest.mark.needs("no posix")
def test_asking_for_acls_costs_no_connection(place, options):
    top = place.through(*options, copy=2)
    sh("echo old > f; sed -i s/old/new/ f; mv f f~; cat f~ > f; test -r f", top)
    assert (top / "f").read_text() == "new\n"
    assert ("ACL:" in sh("getcifsacl -r f 2>&1 || true", top)) == bool(options)
    report = status_of(top.parent)
    assert (report["reconnects"], report["acl_failures"]) == (0, 0 if options else 1)
