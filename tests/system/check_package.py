"""The Debian package in a minimal system. scripts/check-system runs this."""

import os
import shutil

import pytest

from tests.support.ninep_servers import Diod
from tests.support.samba import PASSWORD, Samba
from tests.system.roots import running, scratch_copy, within

INSTALL = "apt-get install -y -qq --no-install-recommends"


@pytest.mark.parametrize("release", os.environ.get("RELEASES", "bookworm trixie").split())
def test_install_mount_and_purge(release):
    with scratch_copy(release) as root, running(root), Samba() as samba, Diod() as diod:
        within(root, f"useradd -m ann; {INSTALL} /smbfuse.deb; ln -sf /proc/self/mounts /etc/mtab")
        assert within(root, "command -v gcc cc pip pip3 || true") == ""
        assert within(root, "dpkg --verify smbfuse") == ""
        assert within(root, "smbfuse --version") == "smbfuse 0.1.0\n"
        kerberos = "import sys; sys.path.append('/usr/lib/smbfuse'); import gssapi, krb5"
        within(root, f'python3 -IB -c "{kerberos}"')

        line = f"port={samba.port},noauto,user=root,password={PASSWORD},users"
        (root / "etc/fstab").write_text(f"//127.0.0.1/share /home/ann/line smbfs {line}\n")
        script = f"""
            cd /home/ann; mkdir smb ninep line
            PASSWD={PASSWORD} smbfuse {samba.source} smb -o user=root
            9pmount '{diod.address}' ninep -a {diod.root}
            mount line
            echo one > smb/f; echo two > ninep/f; flock line/f cat line/f ninep/f
            smbfuse status | grep -c connected
            fusermount3 -u smb; umount ninep; umount line
            smbfuse status
        """
        assert within(root, f"exec 2>&1; {script}", "ann") == "one\ntwo\n3\nNo mounts.\n"
        assert [(each.root / "f").read_text() for each in (samba, diod)] == ["one\n", "two\n"]

        within(root, f"{INSTALL} plocate")
        shutil.copy(samba.credentials, root / "root/login")
        script = f"""
            mkdir /srv/share /srv/local; touch /srv/local/f
            mount -t smbfs {samba.source} /srv/share -o credentials=/root/login
            updatedb -U /srv --prune-bind-mounts no; umount /srv/share; plocate -r '/f$'
        """
        assert within(root, script) == "/srv/local/f\n"

        within(root, "apt-get purge -y -qq smbfuse")
        ours = "-name '*smbfuse*' -o -name '*9pmount*' -o -name '*smbfs*'"
        assert within(root, f"find /etc /usr /var {ours}") == ""
        assert "updatedb.conf" not in within(root, "dpkg --verify plocate || true")
