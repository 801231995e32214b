"""Measures smbfuse and 9pmount beside their peers. See docs/contributing/benchmarks.md."""

import argparse
import contextlib
import json
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.bench import clients, data, disk_cache, offline, workloads
from tests.bench.chart import chart
from tests.bench.measure import measure
from tests.bench.multichannel import measure_multichannel
from tests.bench.network import HEADLINE, HOME_LINE, VPN, Link
from tests.bench.notify import measure_notify
from tests.bench.report import best_peer, tables
from tests.support.isolation import isolate
from tests.support.ninep_servers import diod_command
from tests.support.processes import start_server, stop
from tests.support.samba import Samba

# A run longer than this is set by the delay, not by chance, and is made once.
_REPEATED_BELOW = 3.0
_NARROW = {"documents": VPN, "upload": HOME_LINE, "download": HOME_LINE}
_ELSEWHERE = {*_NARROW, *workloads.REPEATED, *workloads.FOLDER_SIZES}
_ON_CIFS = ("find", "tar", *workloads.WRITING, *workloads.FILES, *workloads.BUSY)
_EVERYTHING = [*workloads.ALL, "multichannel", "notify", "large-cache", *offline.WORKLOADS]
_OUTPUT = Path(__file__).parents[2] / "build/bench"


def parse_arguments():
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="main workloads, 0 and 10 ms, once, 10 s cap")
    add("--clients", nargs="+", choices=clients.ALL, default=list(clients.ALL))
    add("--workloads", nargs="+", choices=_EVERYTHING)
    add("--delays", nargs="+", type=int, metavar="MS", help="round trips (default: 0 2 10 50)")
    add("--narrow", action=argparse.BooleanOptionalAction, help="the links with a limited rate")
    add("--repeats", type=int, help="runs for each median (default: 5)")
    add(
        "--cap",
        type=float,
        metavar="SECONDS",
        help="for a peer (default: cifs 120; else 70 for the main workloads at 10 ms, or 15)",
    )
    add("--output", type=Path, default=_OUTPUT, help="for tables, chart and JSON")
    options = parser.parse_args()
    options.delays = options.delays or ([0, 10] if options.quick else [0, 2, 10, 50])
    options.narrow = not options.quick if options.narrow is None else options.narrow
    options.repeats = options.repeats or (1 if options.quick else 5)
    options.cap = options.cap or (10 if options.quick else None)
    options.workloads = options.workloads or (
        list(workloads.MAIN) if options.quick else _EVERYTHING
    )
    return options


def _runs(client, name, link):
    is_there = platform.machine() == "x86_64" or not client.startswith(clients.KERNEL)
    if name in workloads.SMALL_CHANGES:
        return is_there and client in ("smbfuse", "9pmount", clients.KERNEL, *clients.LOCAL_LOCKS)
    if name in workloads.FOLDER_SIZES or client in clients.LOCAL_LOCKS:
        return client in ("smbfuse", "9pmount")
    if client == clients.KERNEL:
        return is_there and name in _ON_CIFS and (link == HEADLINE or link.down)
    if client in clients.WRITEBACK:
        return name in workloads.WRITING and link == HEADLINE
    if client in clients.OVER_SSH:
        return name in workloads.MAIN and link == HEADLINE
    if client in clients.PEERS and name in workloads.WRITING.keys() - workloads.MAIN:
        return False
    if client == "smbclient":
        return name in workloads.WITHOUT_MOUNT
    return client in clients.OURS or not (link.down or name in workloads.SCALE)


def schedule(options):
    """Each client, workload and link to measure."""
    links = [Link(delay_ms) for delay_ms in options.delays]
    only = HEADLINE if HEADLINE in links else links[0]
    cases = [
        (name, link)
        for link in links
        for name in workloads.ALL
        if name in workloads.MAIN or (link == only and name not in _ELSEWHERE)
    ]
    cases += [(name, Link(0)) for name in workloads.FOLDER_SIZES]
    cases += [("tar", VPN), *_NARROW.items()] if options.narrow else []
    for name, link in cases:
        for client in options.clients:
            if name in options.workloads and _runs(client, name, link):
                yield client, name, link


def cap_for(options, results, client, name, link):
    if client in clients.OURS:
        return 300
    if client == clients.KERNEL or client in clients.LOCAL_LOCKS:
        return options.cap or 120
    cap = options.cap or (70 if link == HEADLINE and name in workloads.MAIN else 15)
    # Only the best peer counts, so the next may be stopped once it is behind.
    best = best_peer(results, name, link)
    return min(cap, max(best.seconds, _REPEATED_BELOW)) if best and client in clients.PEERS else cap


def fill(disk, names):
    disk.mkdir()
    data.make_tree(disk / "tree", data.TREE)
    subprocess.run(["tar", "cf", "../tree.tar", "."], cwd=disk / "tree", check=True)
    data.make_big(disk / "big", 256)
    data.make_files(disk / "photos", ".jpg", data.MIB, 2 * data.MIB)
    data.make_files(disk / "documents", ".pdf", 200_000, 200_000)
    data.make_tree(disk / "repository", data.TREE)
    data.make_repository(disk / "repository")
    data.copy_python_library(disk / "python")
    data.make_repository(disk / "python")
    data.make_big(disk / "medium", 32)
    for name, count in (("ls-10k", 10_000), ("ls-100k", 100_000)):
        (disk / name).mkdir()
        for number in range(count if name in names else 0):
            (disk / f"{name}/file{number}.txt").touch()
    if {"find-x10", "tar-x10"} & set(names):
        data.make_tree(disk / "tenfold", data.TENFOLD)
    if {"save-plain", "save-accented"} & set(names):
        (disk / "crowd").mkdir()
        for number in range(20_000):
            (disk / f"crowd/file{number}.txt").touch()
    if "find-100k" in names:
        data.make_tree(disk / "huge", data.HUNDRED_THOUSAND, largest=2)


@contextlib.contextmanager
def servers(names):
    """Samba and diod, exporting one folder on a tmpfs."""
    with contextlib.ExitStack() as cleanup:
        base = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bench-")))
        subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=755", "bench", base], check=True)
        cleanup.callback(subprocess.run, ["umount", "-l", base])
        disk = base / "disk"
        fill(disk, names)
        cleanup.enter_context(Samba(share_settings={"path": disk}, port=445, parent=base))
        address = f"127.0.0.1:{clients.NINEP_PORT}"
        diod = diod_command(base, "-l", address, "-e", disk)
        cleanup.callback(stop, start_server(diod, base / "diod.log", clients.NINEP_PORT))
        yield disk


def show(progress, result):
    what = f"{result['link']:>16} {result['workload']:<13} {result['client']:<32}"
    print(f"{progress:>7} {what} {result['seconds']:7.3f} s {result['outcome']}", file=sys.stderr)


def main():
    options = parse_arguments()
    isolate()
    results, cases = [], list(schedule(options))
    options.output.mkdir(parents=True, exist_ok=True)

    def record(progress, result):
        show(progress, result)
        results.append(result)
        (options.output / "results.json").write_text(json.dumps(results, indent=1))

    with servers(options.workloads) as disk:
        for index, case in enumerate(cases, 1):
            cap = cap_for(options, results, *case)
            for _ in range(options.repeats):
                record(f"{index}/{len(cases)}", result := measure(disk, *case, cap))
                if result["seconds"] >= _REPEATED_BELOW:
                    break
        for result in disk_cache.measure_all(disk, options):
            record("", result)
        for result in offline.measure_all(disk, options):
            record("", result)
        if "multichannel" in options.workloads:
            for result in measure_multichannel(disk, min(options.repeats, 3), 60):
                record("", result)
        for client in ("smbfuse", "9pmount") if "notify" in options.workloads else ():
            if client in options.clients:
                record("", measure_notify(disk, client))
    print(text := tables(results))
    (options.output / "tables.md").write_text(text)
    if picture := chart(results):
        (options.output / "chart.svg").write_text(picture)
    print(f"Written to {options.output}/", file=sys.stderr)
    return any(
        run["outcome"] != "ok"
        for run in results
        if run["client"].startswith(("smbfuse", "9pmount"))
    )


sys.exit(main())
