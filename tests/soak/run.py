"""One soak: the faults, and the verdict."""

import collections
import os
import random
import time
from pathlib import Path

from tests.soak.workers import FIXED_FILES, Appender, Patcher, Publisher, Reader, digest
from tests.support.processes import wait_until
from tests.support.sites import Site

FAULTS = {"reset": 10, "stall": 4, "black hole": 4, "restart": 2}
WORKERS = [Publisher, Publisher, Patcher, Appender, Reader, Reader]
HANG_SECONDS = 90
MEMORY_GROWTH_MIB = 64


def inflict(fault, relay, site, chance):
    if fault == "restart":
        site.server.kill()
        site.start_server()
    elif fault == "reset":
        relay.reset()
    else:
        relay.stall() if fault == "stall" else relay.black_hole()
        time.sleep(chance.uniform(0.05, 0.3))
        relay.resume()
        # Most black holes end in a reset; the rest are left for the keep-alive to find.
        if fault == "black hole" and chance.random() < 0.9:
            relay.reset()


def files_open_under(folder):
    """What the server holds open: every handle or opened fid costs it a descriptor."""
    count = 0
    for process in Path("/proc").glob("[0-9]*"):
        try:
            targets = [os.readlink(each) for each in (process / "fd").iterdir()]
        except OSError:
            continue
        count += sum(target.startswith(f"{folder}/") for target in targets)
    return count


def usage(mount, disk):
    process = Path(f"/proc/{mount.process.pid}")
    pages = int((process / "statm").read_text().split()[1])
    return {
        "MiB": pages * os.sysconf("SC_PAGESIZE") >> 20,
        "descriptors": len(os.listdir(process / "fd")),
        "open on server": files_open_under(disk),
    }


def revive(site, counts):
    """diod sometimes crashes when a connection is reset."""
    if site.server.process.poll() is not None:
        counts[f"server ended by itself ({site.server.process.returncode})"] += 1
        site.start_server()


def await_progress(site, counts, workers, enough=all):
    before = {worker: worker.steps for worker in workers}

    def has_progressed():
        revive(site, counts)
        return enough(worker.steps > steps for worker, steps in before.items())

    try:
        wait_until(has_progressed, "progress", HANG_SECONDS)
    except TimeoutError:
        stuck = [worker.name for worker, steps in before.items() if worker.steps == steps]
        raise TimeoutError(f"the mount hangs for {stuck}") from None


def soak(kind, faults, seed, say=print):
    """Returns what went wrong."""
    chance, counts, samples = random.Random(seed), collections.Counter(), []
    with Site(kind) as site:
        (site.disk / "fixed").mkdir()
        for number in range(FIXED_FILES):
            data = chance.randbytes(3 ** (number + 2))
            (site.disk / "fixed" / digest(data)).write_bytes(data)
        relay = site.relay()
        mount = site.mount("hard", "timeo=3", relay=relay)
        idle = usage(mount, site.disk)
        workers = [
            role(mount.path, site.disk, f"{role.__name__.lower()}{number}", seed)
            for number, role in enumerate(WORKERS)
        ]
        for worker in workers:
            worker.start()
        try:
            await_progress(site, counts, workers)
            for number in range(1, faults + 1):
                [fault] = chance.choices(list(FAULTS), list(FAULTS.values()))
                inflict(fault, relay, site, chance)
                counts[fault] += 1
                # Mostly strike a mount that works again, sometimes one that is recovering.
                if chance.random() < 0.8:
                    await_progress(site, counts, workers, any)
                time.sleep(chance.uniform(0, 0.15))
                if number % max(faults // 10, 1) == 0:
                    await_progress(site, counts, workers)
                    samples.append(usage(mount, site.disk))
                    say(f"{kind}: {number} faults, {samples[-1]}")
        finally:
            for worker in workers:
                worker.stopping = True
        wait_until(
            lambda: revive(site, counts) or not any(w.is_alive() for w in workers),
            "the workers",
            HANG_SECONDS,
        )
        for worker in workers:
            for name, checksum in worker.promised.items():
                worker.check(name, checksum)
        steps, size = sum(w.steps for w in workers), sum(w.acknowledged_bytes for w in workers)
        say(f"{kind}: {dict(counts)}, {steps} steps, {size >> 20} MiB acknowledged")
        say(f"{kind}: {sum(w.unknown_creates for w in workers)} exclusive creates gave EIO")
        problems = [problem for worker in workers for problem in worker.problems]
        return problems + leaks(mount, site.disk, idle, samples)


def leaks(mount, disk, idle, samples):
    found = []
    for resource in ("descriptors", "open on server"):
        try:
            wait_until(lambda key=resource: usage(mount, disk)[key] <= idle[key] + 2, resource)
        except TimeoutError:
            found.append(
                f"{resource}: {idle[resource]} before, {usage(mount, disk)[resource]} after"
            )
    if samples[-1]["MiB"] > samples[0]["MiB"] + MEMORY_GROWTH_MIB:
        found.append(f"memory grew from {samples[0]['MiB']} to {samples[-1]['MiB']} MiB")
    return found
