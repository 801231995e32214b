"""Medians and ratios, as Markdown tables."""

import statistics
from typing import NamedTuple

from tests.bench import clients, workloads
from tests.bench.links import MEGABITS

# Times faster than the best peer, by round trip in milliseconds.
TARGETS = {
    10: {"find": 20, "tar": 30, "cp-in": 4, "read": 5, "write": 5},
    0: {"find": 1.1, "tar": 1.5, "cp-in": 1.2, "read": 1.3, "write": 2},
}


class Cell(NamedTuple):
    seconds: float
    outcome: str
    round_trips: float | None

    def __str__(self):
        if self.outcome == "failed":
            return "failed"
        return f"{'> ' if self.outcome == 'capped' else ''}{self.seconds:.3g}"


def cell(results, client, workload, delay_ms, links=None):
    key = client, workload, delay_ms, links
    runs = [
        r for r in results if (r["client"], r["workload"], r["delay_ms"], r.get("links")) == key
    ]
    if not runs:
        return None
    middle = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    failed = any(run["outcome"] == "failed" for run in runs)
    return Cell(
        middle["seconds"], "failed" if failed else middle["outcome"], middle.get("round_trips")
    )


def best_peer(results, workload, delay_ms):
    cells = [cell(results, peer, workload, delay_ms) for peer in clients.PEERS]
    usable = [each for each in cells if each and each.outcome != "failed"]
    return min(usable, key=lambda each: (each.seconds, each.outcome != "ok"), default=None)


def ratio(ours, peer):
    if not ours or not peer or ours.outcome != "ok":
        return ""
    return f"{'> ' if peer.outcome == 'capped' else ''}{peer.seconds / ours.seconds:.1f}"


def _table(title, columns, rows):
    lines = [[title, *columns], ["---"] + ["--:"] * len(columns)]
    lines += [[label, *(str(each or "") for each in row)] for label, row in rows if any(row)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _timings(results, delay_ms, group):
    def row(client):
        return [cell(results, client, name, delay_ms) for name in names]

    names = [name for name in group if any(cell(results, c, name, delay_ms) for c in clients.ALL)]
    if not names:
        return None
    peers = [best_peer(results, name, delay_ms) for name in names]
    rows = [(client, row(client)) for client in clients.ALL]
    rows.append(("**smbfuse, times faster**", list(map(ratio, row("smbfuse"), peers))))
    rows.append(("target", [TARGETS.get(delay_ms, {}).get(name) for name in names]))
    for client in (*clients.OURS, *clients.PEERS):
        counts = [each and each.outcome == "ok" and each.round_trips for each in row(client)]
        rows.append((f"round trips, {client}", counts))
    return _table(f"{delay_ms} ms, seconds" if delay_ms else "Loopback, seconds", names, rows)


def _footprint(results):
    rows = []
    for client in clients.OURS:
        if runs := [run for run in results if run["client"] == client]:
            mounts = [r["mount_seconds"] for r in runs if not r["delay_ms"] and "links" not in r]
            peak = max(runs, key=lambda run: run["peak_mib"])
            mount = mounts and f"{statistics.median(mounts):.2f}"
            idle = f"{statistics.median(run['idle_mib'] for run in runs):.0f}"
            rows.append((client, [mount, idle, f"{peak['peak_mib']:.0f} ({peak['workload']})"]))
    return _table("Daemon", ["Seconds to mount", "Idle, MiB", "Peak, MiB"], rows)


def _links(results):
    names = ["read", "write"]
    one, two = ([cell(results, "smbfuse", name, 0, links) for name in names] for links in (1, 2))
    rows = [("one link", one), ("two links", two), ("times faster", list(map(ratio, two, one)))]
    return any(one) and _table(f"Links of {MEGABITS} Mbit/s, seconds", names, rows)


def tables(results):
    delays = sorted({run["delay_ms"] for run in results})
    groups = workloads.MAIN, workloads.TOOLS, workloads.SCALE
    parts = [_timings(results, delay, group) for group in groups for delay in delays]
    return "\n".join(filter(None, [*parts, _footprint(results), _links(results)]))
