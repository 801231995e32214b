"""`smbfuse migrate`."""

import os
import pty
import subprocess

import pytest

from tests.cli.support import NOBODY, as_user, covered, install_helpers, run, succeed
from tests.support.mounts import command

MIGRATE = command("smbfuse"), "migrate"
# Each line before and after.
LINES = [
    (b"# //nas/old /mnt/old cifs guest, caf\xe9\n", None),
    (b"UUID=1 / ext4 defaults 0 1\n", None),
    (b"\n", None),
    (
        b"  //nas/cifs\\040x\t/mnt/cifs   cifs\tuser=me,password=secret,,x  0 0 # cifs\r\n",
        b"  //nas/cifs\\040x\t/mnt/cifs   smbfs\tuser=me,password=secret,,x  0 0 # cifs\r\n",
    ),
    (b"//nas/a /a cifs multiuser,password=secret 0 0\n", None),
    (b"//nas/b /b cifs vers=2.1,seal 0 0\n", None),
    (b"//nas/c /c smb3 sec=ntlm\n", b"//nas/c /c smbfs sec=ntlm\n"),
    (b"tag /v 9p trans=virtio 0 0\n", None),
    (b"tag /w 9p version=9p2000.L 0 0\n", None),
    (b"192.0.2.1 // 9p trans=tcp 0 0\n", None),
    (b"//nas/d /d cifs password=top secret 0 0\n", None),
    (b"192.0.2.1 /n 9p trans=tcp\r\n", b"192.0.2.1 /n 9pmount trans=tcp,_netdev\r\n"),
    (b"192.0.2.1 /o 9p _netdev,access=any\n", b"192.0.2.1 /o 9pmount _netdev,access=any\n"),
    (b"192.0.2.1 /p 9p", b"192.0.2.1 /p 9pmount _netdev"),
]
BEFORE = b"".join(old for old, _ in LINES)
AFTER = b"".join(new or old for old, new in LINES)


@pytest.fixture
def fstab(tmp_path):
    (tmp_path / "fstab").write_bytes(BEFORE)
    return tmp_path / "fstab"


def test_the_diff_applies_and_each_line_that_stays_says_why(fstab):
    done = subprocess.run([*MIGRATE, fstab], capture_output=True, check=True)
    assert os.listdir(fstab.parent) == ["fstab"] and fstab.read_bytes() == BEFORE
    subprocess.run(["patch", "-s", "--binary", fstab], input=done.stdout, check=True)
    assert fstab.read_bytes() == AFTER
    said = done.stderr.decode()
    assert [each.split(", line ")[1][:32] for each in said.splitlines() if "stays" in each] == [
        "5: stays, since multiuser is not",
        "6: stays, since seal needs SMB 3",
        "8: stays, since trans=virtio is ",
        "9: stays, since without trans=tc",
        "10: stays, since // is needed be",
        "11: stays, since it has too many",
    ]
    assert "line 12: only root will get in" in said and "line 13" not in said
    assert "line 7: warning: sec=ntlm" in said and "secret" not in said


def test_a_terminal_is_shown_no_password_and_no_escape(fstab):
    fstab.write_bytes(b"//nas/\x1b[2J /mnt cifs username=me,password=secret 0 0\n")
    ours, theirs = pty.openpty()
    subprocess.run([*MIGRATE, fstab], stdout=theirs, check=True)
    shown = os.read(ours, 4096)
    for end in (ours, theirs):
        os.close(end)
    assert b"+//nas/\\x1b[2J /mnt smbfs username=me,password=* 0 0" in shown
    assert b"secret" not in shown


def test_write_keeps_backups_the_link_the_owner_and_the_mode(fstab, tmp_path):
    (tmp_path / "link").symlink_to("fstab")
    (tmp_path / "fstab.bak").write_text("the user's own")
    os.chown(fstab, 7, 8)
    fstab.chmod(0o640)
    for _ in range(2):
        assert run(*MIGRATE, "--write", tmp_path / "link").returncode == 0
    assert {each.name: each.read_bytes() for each in tmp_path.iterdir()} == {
        "fstab": AFTER,
        "link": AFTER,
        "fstab.bak": b"the user's own",
        "fstab.bak1": BEFORE,
    }
    for found in (fstab.lstat(), (tmp_path / "fstab.bak1").lstat()):
        assert (found.st_uid, found.st_gid, found.st_mode) == (7, 8, 0o100640)


@pytest.mark.parametrize("pages", [1, 2])
def test_a_full_disk_changes_nothing(tmp_path, pages):
    with covered(tmp_path, "-t", "tmpfs", "-o", f"nr_blocks={pages}", "none"):
        (tmp_path / "fstab").write_bytes(BEFORE)
        done = run(*MIGRATE, "--write", tmp_path / "fstab")
        assert done.returncode == 1 and "No space left" in done.stderr.splitlines()[-1]
        assert [each.read_bytes() for each in tmp_path.iterdir()] == [BEFORE]


def test_a_moved_line_mounts_for_the_same_users(samba, point, fstab, helpers):
    install_helpers()
    options = f"port={samba.port},credentials={samba.credentials}"
    fstab.write_text(f"//127.0.0.1/share {point} cifs {options} 0 0\n")
    assert run(*MIGRATE, "--write", fstab).returncode == 0
    succeed("mount", "-a", "-T", fstab)
    assert succeed(*as_user(NOBODY), "cat", point / "f") == "served"


def test_a_dry_run_says_that_it_wrote_nothing(fstab):
    done = run(*MIGRATE, fstab)
    advice = done.stderr.splitlines()[-1]
    assert "nothing was written" in advice and advice.endswith(f"migrate --write {fstab}")
    assert "--write" not in done.stdout
    assert "nothing was written" not in run(*MIGRATE, "--write", fstab).stderr
