import errno
import json
import os
import subprocess

import pytest

from tests.support.mounts import command, mount_smb
from tests.support.samba import Samba


def browse(samba, *arguments, source=None):
    source = source or samba.source.removesuffix("/share")
    words = command("smbfuse"), "browse", source, "-o", f"credentials={samba.credentials}"
    return subprocess.run([*words, *arguments], capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("options", [(), ("vers=1.0",)])
def test_a_host_with_300_shares(crowded, options):
    with mount_smb(crowded, *options, source=crowded.source.removesuffix("/share")) as mounted:
        top = mounted.path
        assert set(os.listdir(top)) == {"share", *(f"a-long-name-{n}" for n in range(300))}
        (top / "a-long-name-299" / "note").write_text("hello")
        for name in "secret$", "unlisted", "SHARE":
            os.listdir(top)
            assert (top / name / "note").read_text() == "hello"
        assert "secret$" not in os.listdir(top)
        assert not (top / "missing").exists()
        assert os.statvfs(top / "share").f_blocks
        with pytest.raises(OSError, match=os.strerror(errno.EXDEV)):
            os.rename(top / "share" / "note", top / "secret$" / "moved")
        with pytest.raises(PermissionError):
            os.mkdir(top / "new")


def test_a_hidden_share_stays_the_working_directory_across_listings(crowded):
    with mount_smb(crowded, "actimeo=0", source=crowded.source.removesuffix("/share")) as mounted:
        script = "cd 'secret$' && ls .. > /dev/null && echo kept > here && cat here"
        assert subprocess.check_output(["sh", "-c", script], cwd=mounted.path) == b"kept\n"


def test_browse_lists_shares(crowded):
    lines = browse(crowded).stdout.splitlines()
    assert ["a-long-name-7", "disk", "Étage", "7"] in [line.split() for line in lines]
    shares = json.loads(browse(crowded, "--json").stdout)["shares"]
    assert len(shares) == 303
    assert {"name": "secret$", "type": "disk", "comment": ""} in shares


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["-o", "password=wrong"], 32, "password"),
        (["--snapshots"], 1, "//host/share"),
        (["--elect"], 1, "--elect"),
        (["--nonsense"], 1, "--nonsense"),
        (["-o", "nonsense"], 1, "nonsense"),
    ],
)
def test_browse_fails_in_one_line(crowded, arguments, code, words):
    result = browse(crowded, *arguments)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, result.stdout, words in line) == (code, "", True)


def test_browse_lists_snapshots():
    names = ["@GMT-2023.05.06-07.08.09", "@GMT-2024.01.31-12.00.00"]
    shadows = {"vfs objects": "shadow_copy2", "shadow:snapdir": ".snapshots"}
    with Samba(share_settings=shadows | {"shadow:snapdirseverywhere": "yes"}) as samba:
        for name in names:
            (samba.root / ".snapshots" / name).mkdir(parents=True)
        assert browse(samba, "--snapshots", source=samba.source).stdout.split() == names
