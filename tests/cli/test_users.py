"""Mounts by an unprivileged user, and what other users may do on root's."""

import os

import pytest

from tests.cli.support import NOBODY, as_user, run, succeed
from tests.support import forked
from tests.support.mounts import command, is_mounted, mount_9p, mount_smb
from tests.support.ninep_servers import Diod, Munged, MungeDiod
from tests.support.processes import wait_until
from tests.support.samba import PASSWORD


def test_a_mount_without_root_is_private(samba, point, open_machine):
    os.chown(point, NOBODY, NOBODY)
    user, smbfuse = as_user(NOBODY), command("smbfuse")
    succeed(*user, smbfuse, samba.source, point, "-o", "user=root", env={"PASSWD": PASSWORD})
    script = f"cd {point}; echo x > mine; flock mine stat -c %u mine; cat f"
    assert succeed(*user, "sh", "-c", script) == f"{NOBODY}\nserved"
    assert "Permission denied" in run(*as_user(1234), "ls", point).stderr
    assert "connected" in succeed(*user, smbfuse, "status") and "connected" in succeed(
        smbfuse, "status", point
    )
    assert "only root and the user" in run(*as_user(1234), smbfuse, "status", point).stderr
    succeed(*user, "fusermount3", "-u", point)
    assert not is_mounted(point)


def test_a_users_status_mentions_the_mounts_of_others(diod, open_machine):
    words = command("smbfuse"), "status"
    with mount_9p(diod) as mount:
        said = succeed(*as_user(1234), *words)
        assert said.startswith("No mounts of yours.") and str(mount.path) in said
        assert "sudo smbfuse status" in said
        assert succeed(*as_user(1234), *words, "--json") == "[]\n"
        assert "sudo" not in run(*words).stdout


@pytest.mark.parametrize(
    ("options", "may_read", "may_write"),
    [
        ((), False, False),
        (("allow_other",), True, False),
        (("file_mode=0600",), False, False),
        (("uid=nobody",), True, True),
        (("noperm", "file_mode=0600"), True, True),
    ],
)
def test_other_users_and_modes(samba, options, may_read, may_write):
    with mount_smb(samba, *options) as mount:
        results = [
            run(*as_user(NOBODY), "sh", "-c", f": {way} {mount.path}/f") for way in ("<", ">>")
        ]
    assert [not done.returncode for done in results] == [may_read, may_write]


def test_access_admits_one_user(diod):
    with mount_9p(diod, "access=nobody") as mount:
        assert succeed(*as_user(NOBODY), "cat", mount.path / "f") == "served"
        assert "Permission denied" in run(*as_user(1234), "cat", mount.path / "f").stderr


def test_no_other_user_leaves_a_setuid_file(diod):
    for name in ("written", "truncated"):
        (diod.root / name).write_text("x")
        (diod.root / name).chmod(0o6777)
    script = """sysopen F, "made", 65, 06755 or die;
        open G, ">changed"; chmod 06755, "changed" or die;
        open H, ">>written"; print H "y"; close H or die; truncate "truncated", 0 or die"""
    with mount_9p(diod, "noperm") as mount:
        succeed(*as_user(NOBODY), "perl", "-e", script, cwd=mount.path, env={"PATH": os.defpath})
    modes = [
        (diod.root / name).stat().st_mode for name in ("made", "changed", "written", "truncated")
    ]
    assert [mode & 0o6000 for mode in modes] == [0] * 4


def test_a_mount_point_of_anothers_asks_for_chown(samba, point, open_machine):
    words = *as_user(NOBODY), command("smbfuse"), samba.source, point, "-o", "guest"
    for mode in (0o700, 0o755, 0o1777):
        point.chmod(mode)
        done = run(*words)
        (line,) = done.stderr.splitlines()
        assert done.returncode == 32 and line.endswith(f"sudo chown {NOBODY} {point}")


MAKE_AND_USE = """umask 077; mkdir "$0"; cd "$0"; echo one > f; echo two >> f; ln -s f l; mkfifo p
    mv f g; chmod 400 g; sleep 0.2; cat g"""


class DiodWithAccounts(Diod):
    def __init__(self, *flags):
        super().__init__()
        self._flags = flags

    def command(self):
        return [*(word for word in super().command() if word != "-N"), *self._flags]


def use_as(uid, mount):
    return succeed(*as_user(uid), "sh", "-ec", MAKE_AND_USE, mount.path / f"of-{uid}")


def owners(folder):
    return {each.lstat()[4:6] for each in (folder, *folder.iterdir())}


@pytest.mark.parametrize("options", [["access=user"], ["access=client", "uname=daemon"]], ids=str)
def test_what_a_user_creates_is_hers(options):
    with DiodWithAccounts() as diod, mount_9p(diod, "actimeo=0.1", *options) as mount:
        assert use_as(2, mount) == "one\ntwo\n"
        diod.kill()
        diod.start()
        assert use_as(3, mount) == "one\ntwo\n"
        assert succeed(*as_user(2), "cat", mount.path / "of-2/g") == "one\ntwo\n"
        assert "denied" in run(*as_user(3), "cat", mount.path / "of-2/g").stderr
        assert [owners(diod.root / f"of-{uid}") for uid in (2, 3)] == [
            {(2, 2)},
            {(3, 3)},
        ]
        assert "access=user" not in mount.log


def test_a_refusal_to_one_user_hides_no_file_from_another():
    with DiodWithAccounts() as diod, mount_9p(diod, "access=user", "uname=daemon") as mount:
        succeed("sh", "-c", "mkdir -m 774 p; echo kept > p/f; chown -R 2:50 p", cwd=diod.root)
        # Only on this machine is she in that group.
        stranger = *as_user(3)[:-1], "--groups=50"
        assert "denied" in run(*stranger, "cat", mount.path / "p/f").stderr
        assert "denied" in run(*stranger, "ls", "-l", mount.path / "p").stderr
        assert succeed(*as_user(2), "cat", mount.path / "p/f") == "kept\n"


def test_the_disk_cache_gives_no_user_what_only_another_may_read(tmp_path):
    given = "access=user", "uname=daemon", "diskcache", f"diskcache_dir={tmp_path}"
    env = os.environ | {forked.RACY_SECONDS: "0"}
    # Only on this machine is she in that group.
    stranger = *as_user(3)[:-1], "--groups=50"
    with DiodWithAccounts() as diod:
        succeed("sh", "-c", "echo secret > f; chmod 640 f; chown 2:50 f", cwd=diod.root)
        for rate in (0, 1):
            with mount_9p(diod, *given, env=env) as mount:
                assert succeed(*as_user(2), "cat", mount.path / "f") == "secret\n"
                assert "denied" in run(*stranger, "cat", mount.path / "f").stderr
                assert mount.status()["disk_cache_hit_rate"] == rate


def test_a_users_removed_file_goes_from_her_own_folder():
    script = "mkdir -m 700 p; exec 3> p/f; rm p/f; echo x >&3"
    with DiodWithAccounts() as diod, mount_9p(diod, "access=user", "uname=daemon") as mount:
        succeed(*as_user(2), "sh", "-ec", script, cwd=mount.path)
        wait_until(lambda: not os.listdir(diod.root / "p"), "the silly-renamed file to go")


def test_a_user_whom_the_server_refuses_is_named_once():
    """diod as shipped knows only the users in its passwd."""
    with (
        Munged() as munged,
        MungeDiod(munged) as diod,
        mount_9p(diod, "access=user", env=munged.environment) as mount,
    ):
        assert use_as(NOBODY, mount) == "one\ntwo\n"
        succeed(*as_user(54321), "mkdir", mount.path / "a", mount.path / "b")
        (line,) = mount.log.splitlines()
        assert owners(diod.root / f"of-{NOBODY}") == {(NOBODY, NOBODY)}
        # Its mount namespace holds a copy of the mount.
        diod.kill()
    assert "refuses to attach uid 54321" in line and "acts as root" in line


def test_a_server_that_squashes_users_is_told_of():
    with DiodWithAccounts("-S", "-U", "daemon") as diod, mount_9p(diod, "access=user") as mount:
        succeed(*as_user(2), "mkdir", mount.path / "a")
        assert "gives the files of uid 2 to uid 1" in mount.log


def test_with_forced_owners_all_share_the_one_attach(diod):
    with mount_9p(diod, "access=user", "uid=1234") as mount:
        succeed(*as_user(1234), "mkdir", mount.path / "forced")
    assert (diod.root / "forced").stat().st_uid == 0


def test_a_user_with_her_own_attach_can_write_to_anothers_setuid_file(diod):
    (diod.root / "setuid").write_text("x")
    (diod.root / "setuid").chmod(0o4777)
    with mount_9p(diod, "access=user") as mount:
        succeed(*as_user(1234), "sh", "-c", "echo y >> setuid", cwd=mount.path)
    assert ((diod.root / "setuid").read_text(), (diod.root / "setuid").stat().st_mode) == (
        "xy\n",
        0o100777,
    )
