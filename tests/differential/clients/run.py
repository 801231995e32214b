"""One run of the tester: a server, two mounts, and faults on their links."""

import collections
import itertools
import math
import random
import re
import time

from tests.differential.clients.crowd import SPARE_ROUNDS, Crowd
from tests.support.kinds import EMULATED, SMB, WITH_MODES
from tests.support.sites import Site

SERVERS = (*SMB, "diod")
# A second reader is what the tester itself plays.
KINDS = (*SERVERS, *(kind for kind in WITH_MODES if not kind.endswith("+reader")))
FAULTS = {"reset": 2, "lost replies": 4, "stall": 1}
SECONDS_BETWEEN_FAULTS = 1
_STALL = re.compile("stopped answering|never answered")
SERVER_STALLED = "the server stopped answering, so this run was not calm"


def inflict(fault, relay, chance):
    if fault == "stall":
        relay.stall()
    elif fault == "lost replies":
        relay.lose_replies()
    time.sleep(chance.uniform(0.05, 0.3))
    relay.resume() if fault == "stall" else relay.reset()


def run_clients(kind, seconds, seed, scenes=None, say=print, is_calm=False):
    """Plays rounds for `seconds`, and at least one. Returns what went wrong."""
    chance, counts, start = random.Random(seed), collections.Counter(), time.monotonic()
    problems, calm = [], SECONDS_BETWEEN_FAULTS * (4 if kind.startswith(EMULATED) else 1)
    try:
        with Site(kind) as site:
            relays = [site.relay(), site.relay()]
            # Samba 4.17 sometimes never answers a request. A soft mount logs that after four times
            # `timeo`, which tells it from a hang of ours. On a busy machine, a shorter timeout
            # would itself be a fault.
            options = ["timeo=10"] if is_calm else ["hard", "timeo=3"]
            mounts = [site.mount(*options, relay=relay) for relay in relays]

            def play(first_round, end):
                with Crowd(site, mounts, seed, scenes, is_calm, first_round) as crowd:
                    strike = math.inf if is_calm else 0
                    while not crowd.is_over():
                        if time.monotonic() > end:
                            crowd.finish()
                        if site.revive() is not None:
                            counts["server ended by itself"] += 1
                        if time.monotonic() > strike:
                            [fault] = chance.choices(list(FAULTS), list(FAULTS.values()))
                            inflict(fault, chance.choice(relays), chance)
                            counts[fault] += 1
                            strike = time.monotonic() + chance.expovariate(1 / calm)
                        time.sleep(0.05)
                    say(f"{kind}: {dict(counts)} in {time.monotonic() - start:.0f} s")
                    site.revive()
                    problems.extend(crowd.verdict(say))
                    if is_calm and problems and any(_STALL.search(m.log) for m in mounts):
                        problems.insert(0, SERVER_STALLED)

            end, is_cached = time.monotonic() + seconds, site.mode == "diskcache"
            play(0, 0 if is_cached else end)
            # With a disk cache, each further round gets new mounts, which find the cache warm.
            for number in itertools.count(1) if is_cached else ():
                if problems or (number > 1 and time.monotonic() > end):
                    break
                site.remount_all()
                play(number * (SPARE_ROUNDS + 1), 0)
    except AssertionError as error:
        # Leaving a mount checks its daemon too, which must not hide what the history showed.
        problems.append(f"a daemon did not start or end cleanly: {str(error)[-500:]}")
    return problems
