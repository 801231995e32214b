"""fstab, the helpers, and the package outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.cli.support import install_helpers, succeed
from tests.support.mounts import command

PROJECT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "kind", ["smbfs", "fuse.smbfs", "smbfuse", "fuse.smbfuse", "9pmount", "fuse.9pmount"]
)
def test_fstab_and_mount_a_twice(samba, diod, point, tmp_path, helpers, kind):
    install_helpers()
    if "smb" in kind:
        line = f"//127.0.0.1/share {point} {kind} port={samba.port},uid=0,iocharset=utf8"
        line += f",credentials={samba.credentials}"
    else:
        line = f"127.0.0.1 {point} {kind} trans=tcp,port={diod.port},aname={diod.root}"
    (tmp_path / "fstab").write_text(f"{line},_netdev,nofail,x-systemd.automount,noatime 0 0\n")
    for _ in range(2):
        succeed("mount", "-a", "-T", tmp_path / "fstab")
    assert (point / "f").read_text() == "served"
    assert (
        Path("/proc/mounts").read_text().count(f" {point} fuse.{kind.removeprefix('fuse.')} ") == 1
    )
    succeed("umount", point)


def test_undo_removes_all_that_was_installed(helpers):
    def listing():
        return succeed("find", "/usr/sbin", "/usr/local/bin", "/usr/local/share", "-maxdepth", "3")

    before = sorted(listing().splitlines())
    for _ in range(2):
        install_helpers()
    assert Path("/usr/local/share/man/man1/9pmount.1").exists()
    succeed(command("smbfuse"), "install-helpers", "--undo")
    assert sorted(listing().splitlines()) == before


@pytest.mark.parametrize(
    "before",
    ['PRUNEFS="nfs fuse.smbfuse"\nPRUNEPATHS="/tmp"\n', '# PRUNEFS="nfs"\nPRUNEPATHS="/tmp"', ""],
)
def test_updatedb_is_told_of_our_types_until_the_undo(helpers, before):
    configuration = Path("/etc/updatedb.conf")
    configuration.write_text(before)
    for _ in range(2):
        install_helpers()
    listed = succeed("sh", "-c", f". {configuration}; echo $PRUNEFS").split()
    assert sorted(set(listed) - {"nfs"}) == ["fuse.9pmount", "fuse.smbfs", "fuse.smbfuse"]
    assert len(listed) == len(set(listed))
    succeed(command("smbfuse"), "install-helpers", "--undo")
    assert configuration.read_text() == before


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_mounts(samba, point, tmp_path, source):
    """The tests have no network, so the dependencies are this environment's."""
    copy, target = tmp_path / "copy", tmp_path / "installed"
    copy.mkdir()
    for name in ("smbfuse", "ninep"):
        shutil.copytree(PROJECT / name, copy / name, ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(PROJECT / name, copy)
    pip, offline = (
        [sys.executable, "-m", "pip", "-q"],
        ["--no-index", "--no-deps", "--no-build-isolation"],
    )
    if source == "wheel":
        before = sorted(copy.iterdir())
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, copy], check=True)
        (requirement,) = tmp_path.glob("*.whl")
        assert sorted(copy.iterdir()) == before, "the build leaves nothing in the checkout"
    else:
        commit = "git init -q; git add .; git -c user.name=t -c user.email=t@t commit -qm t"
        subprocess.run(commit, shell=True, cwd=copy, check=True)
        requirement = f"git+file://{copy}"
    subprocess.run([*pip, "install", *offline, "--target", target, requirement], check=True)
    shutil.rmtree(copy)
    # Without `site`, the checkout's editable install is out of sight.
    environment = {"PYTHONPATH": f"{target}:{sysconfig.get_path('purelib')}"}
    words = samba.source, point, "-o", f"credentials={samba.credentials}"
    succeed(sys.executable, "-S", target / "bin/smbfuse", *words, env=environment, cwd="/")
    assert (point / "f").read_text() == "served"
