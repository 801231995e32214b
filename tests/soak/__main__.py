"""Write and read through a failing link and server, then look for lost writes and leaks."""

import argparse
import functools
import random

from tests.differential.clients.scenes import SCENES
from tests.soak.offline import soak_offline
from tests.soak.rivals import soak_rivals
from tests.soak.run import soak
from tests.soak.writeback import soak_writeback
from tests.support.isolation import isolate

parser = argparse.ArgumentParser("scripts/soak", description=__doc__)
parser.add_argument("--server", action="append", choices=["samba", "smb1", "diod"])
parser.add_argument("--faults", type=int, default=500, help="for each server (500)")
parser.add_argument("--scene", action="append", choices=SCENES, help="of the clients (all)")
parser.add_argument("--writeback", action="store_true", help="one mount with that, and kill it too")
parser.add_argument("--rivals", action="store_true", help="two writeback mounts, and full disks")
parser.add_argument("--offline", action="store_true", help="one mount with that, and a colleague")
parser.add_argument("--seed", type=int, default=random.randrange(10**9))
arguments = parser.parse_args()
if arguments.faults < 1:
    parser.error("--faults must be at least 1")
isolate()
say = functools.partial(print, flush=True)
say(f"--seed {arguments.seed}")
failed = False
for kind in arguments.server or ["samba", "diod"]:
    if arguments.rivals:
        problems = soak_rivals(kind, arguments.faults, arguments.seed, say)
    elif arguments.offline:
        problems = soak_offline(kind, arguments.faults, arguments.seed, say)
    elif arguments.writeback:
        problems = soak_writeback(kind, arguments.faults, arguments.seed, say)
    else:
        problems = soak(kind, arguments.faults, arguments.seed, say, arguments.scene)
    say(*problems[:50], f"{kind}: {len(problems)} problems", sep="\n")
    failed |= bool(problems)
raise SystemExit(failed)
