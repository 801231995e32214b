import os
import subprocess

import pytest

from tests.support.mounts import mount_smb


@pytest.mark.parametrize("extended_security", [True, False])
def test_a_tree_goes_in_and_out_in_both_login_styles(meddler, disk, tmp_path, extended_security):
    if not extended_security:
        meddler.hide_extended_security()
    (tmp_path / "tree" / "döner").mkdir(parents=True)
    (tmp_path / "tree" / "döner" / "big").write_bytes(os.urandom(2_000_000))
    (tmp_path / "tree" / "what?").write_text("small")
    (tmp_path / "tree" / "link").symlink_to("what?")
    script = (
        'cd "$1" && cp -a "$0/tree" . && mv tree moved && diff -r "$0/tree" moved && rm -r moved'
    )
    with mount_smb(meddler, "vers=1.0") as mounted:
        folder = mounted.path / disk.name
        subprocess.run(["sh", "-c", script, tmp_path, folder], check=True, timeout=60)
    assert not os.listdir(disk)
