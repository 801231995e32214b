"""Run the differential testers on mounts of yours, or on throwaway servers."""

import argparse
import contextlib
import functools
import getpass
import os
import random
import time
from pathlib import Path

from hypothesis import HealthCheck, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.differential.clients.run import KINDS, run_clients
from tests.differential.clients.scenes import SCENES
from tests.differential.files import Files
from tests.differential.locks import Locks
from tests.differential.names import Names
from tests.differential.sharing import Sharing
from tests.support.isolation import isolate
from tests.support.kinds import GAPS, SMB, WITH_MODES
from tests.support.sites import Site
from tests.support.smb_peer import Peer

TESTERS = ["files", "names", "locks", "sharing", "clients"]
BATCH = settings(
    max_examples=20, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def parse():
    parser = argparse.ArgumentParser("scripts/difftest", description=__doc__)
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--server",
        choices=[*GAPS, *WITH_MODES],
        help="start this server and mount it (as root)",
    )
    where.add_argument("--mount", type=Path, help="a folder on a mount; work goes in subfolders")
    add = parser.add_argument
    add("--second", type=Path, help="the same folder on another mount, for locks")
    add("--whole-file", action="store_true", help="the server locks only whole files")
    add("--peer", nargs=4, metavar=("HOST", "PORT", "SHARE", "USER"),
        help="the share at --mount, for sharing; the password is $PASSWD or asked for")  # fmt: skip
    add("--tester", action="append", choices=TESTERS, help="default: all that apply")
    add("--scene", action="append", choices=SCENES, help="the parts of clients; default: all")
    add("--calm", action="store_true", help="clients meets no fault, and allows no EIO or ESTALE")
    add("--seconds", type=float, default=60, help="for each tester (60)")
    add("--seed", type=int, default=random.randrange(10**9))
    arguments = parser.parse_args()
    for folder in (arguments.mount, arguments.second):
        if folder and not folder.is_dir():
            parser.error(f"{folder} is not a folder")
    if "clients" in (arguments.tester or ()) and arguments.server not in KINDS:
        parser.error(f"clients needs --server with one of {', '.join(KINDS)}")
    return arguments


def prepare(arguments, stack):
    root, second, whole_file, peer = arguments.mount, arguments.second, arguments.whole_file, None
    between_batches = None
    if kind := arguments.server:
        site = stack.enter_context(Site(kind))
        between_batches = site.remount_all if site.mode == "diskcache" else None
        root, whole_file = site.folder(), "ranges" in GAPS[site.kind]
        second = None if "locks" in GAPS[site.kind] else site.folder()
        peer = Peer.of(site.server) if site.kind in SMB else None
    elif arguments.peer:
        host, port, share, user = arguments.peer
        peer = Peer(host, int(port), share, user, os.environ.get("PASSWD") or getpass.getpass())
    testers = {"files": functools.partial(Files, root), "names": functools.partial(Names, root)}
    if second:
        testers["locks"] = functools.partial(Locks, root, second, whole_file)
    if peer:
        stack.callback(peer.close)
        testers["sharing"] = functools.partial(Sharing, root, peer)
    return testers, between_batches


def compare(arguments, names):
    with contextlib.ExitStack() as stack:
        testers, between_batches = prepare(arguments, stack)
        for name in names or testers:
            if name not in testers:
                raise SystemExit(f"{name} needs --second or --peer, or another --server")
            end, batches = time.monotonic() + arguments.seconds, 0
            while not batches or time.monotonic() < end:
                print(f"{name}: --seed {arguments.seed + batches}", flush=True)
                machine = seed(arguments.seed + batches)(lambda name=name: testers[name]())
                run_state_machine_as_test(machine, settings=BATCH)
                batches += 1
                if between_batches:
                    between_batches()
            print(f"{name}: no difference in {batches} batches of {BATCH.max_examples} sequences")


def check_clients(arguments):
    say = functools.partial(print, flush=True)
    say(f"clients: --seed {arguments.seed}")
    problems = run_clients(
        arguments.server, arguments.seconds, arguments.seed, arguments.scene, say, arguments.calm
    )
    say(*problems, f"clients: {len(problems)} problems", sep="\n")
    if problems:
        raise SystemExit(1)


def main():
    arguments = parse()
    if arguments.server:
        isolate()
    chosen = arguments.tester or []
    if (others := [name for name in chosen if name != "clients"]) or not chosen:
        compare(arguments, others)
    if "clients" in chosen or (not chosen and arguments.server in KINDS):
        check_clients(arguments)


if __name__ == "__main__":
    main()
