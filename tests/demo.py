"""The tour that scripts/demo gives."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.isolation import isolate
from tests.support.ninep_servers import Diod
from tests.support.samba import Samba

TOUR = """
smbfuse {samba.source} smb -o credentials={samba.credentials}
9pmount '{diod.address}' 9p -a {diod.root}
df -h smb 9p
echo 'Hello from SMB' > 'smb/any name: even *this*?'; ln -s 'any name: even *this*?' smb/link
cp -r smb/. 9p && diff -r smb 9p && ls -l 9p
cat smb/caf\u00e9.txt  # typed composed; a Mac stored it decomposed
smbfuse status smb
"""


def main():
    isolate()
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    with Samba() as samba, Diod() as diod, tempfile.TemporaryDirectory(prefix="demo-") as home:
        (samba.root / "cafe\u0301.txt").write_text("It just opens.\n")
        for name in ("smb", "9p"):
            Path(home, name).mkdir()
        try:
            for line in TOUR.format(samba=samba, diod=diod).strip().splitlines():
                print(f"\n$ {line}", flush=True)
                if subprocess.run(line, shell=True, cwd=home, timeout=60).returncode:
                    return "demo: that step failed"
            if sys.stdin.isatty():
                print("\nHere is a root shell beside both mounts. Leave it to clean up.")
                subprocess.run(
                    ["bash", "--norc", "+m"], cwd=home, env=os.environ | {"PS1": "demo# "}
                )
        finally:
            for name in ("smb", "9p"):
                subprocess.run(["umount", "-l", Path(home, name)], capture_output=True)
    print("\nUnmounted; the servers and their files are gone.")
    return None


try:
    sys.exit(main())
except (RuntimeError, TimeoutError) as error:
    sys.exit(f"demo: {error}")
except KeyboardInterrupt:
    sys.exit(130)
