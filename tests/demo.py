"""The tour that scripts/demo gives."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.bench import data
from tests.support.isolation import isolate
from tests.support.ninep_servers import Diod
from tests.support.relay import Relay
from tests.support.samba import Samba

TOUR = """
smbfuse {samba.source} smb -o credentials={samba.credentials}
9pmount '{diod.address}' 9p -a {diod.root}
df -h smb 9p
echo 'Hello from SMB' > 'smb/any name: even *this*?'; ln -s 'any name: even *this*?' smb/link
cp -a smb/any* smb/link 9p && cat 9p/link && ls -l 9p
cat smb/caf\u00e9.txt  # typed composed; a Mac stored it decomposed
smbfuse {far} far -o credentials={samba.credentials},writeback,notify  # 30 ms away
time cp -r far/tree copy  # 528 files; one round trip for each would take 16 s
time (cp -r copy far/back && smbfuse sync far) && diff -r {samba.root}/tree {samba.root}/back
(sleep 1; echo scanned > {samba.root}/inbox/scan.pdf) & inotifywait -t 30 -e close_write far/inbox
smbfuse status far
fusermount3 -u far && smbfuse sync  # one journal serves one mount at a time
smbfuse {far} laptop -o credentials={samba.credentials},offline && smbfuse pin laptop/trip
smbfuse offline laptop && cat laptop/trip/plan.txt  # as on a train
echo 'Take the ferry.' > laptop/trip/plan.txt; echo Tent > laptop/trip/packing.txt; smbfuse pending
echo 'Take the night bus.' > {samba.root}/trip/plan.txt  # a colleague, meanwhile
smbfuse online laptop && ! smbfuse sync laptop  # sync fails, as it has a conflict to report
smbfuse resolve laptop/trip/plan.txt --mine && head {samba.root}/trip/*
"""
POINTS = "smb", "9p", "far", "laptop"


def main():
    isolate()
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    os.environ["TIMEFORMAT"] = "%1R seconds"
    with (
        Samba() as samba,
        Diod() as diod,
        Relay(samba.port, 0.03) as relay,
        tempfile.TemporaryDirectory(prefix="demo-") as home,
    ):
        data.make_tree(samba.root / "tree", data.TREE)
        (samba.root / "inbox").mkdir()
        (samba.root / "trip").mkdir()
        (samba.root / "trip/plan.txt").write_text("Take the train.\n")
        far = f"//127.0.0.1:{relay.port}/share"
        (samba.root / "cafe\u0301.txt").write_text("It just opens.\n")
        os.environ["XDG_STATE_HOME"] = os.environ["XDG_CACHE_HOME"] = home
        for name in POINTS:
            Path(home, name).mkdir()
        try:
            for line in TOUR.format(samba=samba, diod=diod, far=far).strip().splitlines():
                print(f"\n$ {line}", flush=True)
                if subprocess.run(["bash", "-c", line], cwd=home, timeout=120).returncode:
                    return "demo: that step failed"
            if sys.stdin.isatty():
                print("\nHere is a root shell beside the mounts. Leave it to clean up.")
                subprocess.run(
                    ["bash", "--norc", "+m"], cwd=home, env=os.environ | {"PS1": "demo# "}
                )
        finally:
            for name in POINTS:
                subprocess.run(["umount", "-l", Path(home, name)], capture_output=True)
    print("\nUnmounted; the servers and their files are gone.")
    return None


try:
    sys.exit(main())
except (RuntimeError, TimeoutError) as error:
    sys.exit(f"demo: {error}")
except KeyboardInterrupt:
    sys.exit(130)
