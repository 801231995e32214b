import errno
import os

from tests.backends.smb1.support import SMB1_ONLY
from tests.support.checks import fails_with, sh
from tests.support.mounts import mount_smb
from tests.support.samba import Nas


def test_a_drop_folder_takes_uploads():
    modes = {"drop": 0o733, "shut": 0o700, "passage": 0o711, "shelf": 0o755}
    with Nas(settings=SMB1_ONLY) as server:
        for name, mode in modes.items():
            (server.root / name).mkdir()
            os.removexattr(server.root / name, "system.posix_acl_default")
            (server.root / name).chmod(mode)
        with mount_smb(server, "vers=1.0") as mount:
            sh("echo one > drop/f; echo two > drop/résumé", mount.path)
            assert [name for name in modes if os.access(mount.path / name, os.W_OK)] == ["drop"]
            with fails_with(errno.EACCES):
                os.listdir(mount.path / "drop")
            with fails_with(errno.EACCES):
                os.stat(mount.path / "shut" / "f")
        assert sh("cat f résumé", server.root / "drop") == "one\ntwo\n"
