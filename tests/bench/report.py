"""Medians and ratios, as Markdown tables."""

import statistics
from typing import NamedTuple

from tests.bench import clients, workloads
from tests.bench.disk_cache import FILES_IN_LARGE_CACHE
from tests.bench.multichannel import MEGABITS, ONE_LINK, TWO_LINKS
from tests.bench.network import HEADLINE, HOME_LINE, OFFICE_LINE, VPN, Link
from tests.bench.notify import FOLDERS
from tests.bench.offline import BASELINE, PIN_LINK

_OF_PEER, _OF_CIFS = "times the best peer", "times cifs"
_WRITEBACK_TARGET = 10
_OF_SMBCLIENT = "share of smbclient's speed"
# By link, by the row that they apply to, and by workload.
TARGETS = {
    str(Link(0)): {
        _OF_PEER: {"find": 1.1, "tar": 1.5, "cp-in": 1.2, "read": 1.3},
        _OF_SMBCLIENT: {"write": 0.7},
    },
    str(HEADLINE): {
        _OF_PEER: {"find": 20, "tar": 30, "cp-in": 4, "read": 5, "write": 5},
        _OF_CIFS: {"photos": 6, "heads": 15},
    },
    str(VPN): {"smbfuse": {"documents": 10, "tar": 2.9}, "9pmount": {"documents": 10, "tar": 4.5}},
}


class Cell(NamedTuple):
    # The run of the median time.
    run: dict
    outcome: str

    @property
    def seconds(self):
        return self.run["seconds"]

    def __str__(self):
        if self.outcome == "failed":
            return "failed"
        return f"{'> ' if self.outcome == 'capped' else ''}{self.seconds:.3g}"


def cell(results, client, workload, link):
    key = client, workload, str(link)
    runs = [run for run in results if (run["client"], run["workload"], run["link"]) == key]
    if not runs:
        return None
    middle = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    failed = any(run["outcome"] == "failed" for run in runs)
    return Cell(middle, "failed" if failed else middle["outcome"])


def best_peer(results, workload, link):
    cells = [cell(results, peer, workload, link) for peer in clients.PEERS]
    usable = [each for each in cells if each and each.outcome != "failed"]
    return min(usable, key=lambda each: (each.seconds, each.outcome != "ok"), default=None)


def ratio(ours, peer):
    if not ours or not peer or ours.outcome != "ok" or peer.outcome == "failed":
        return ""
    times = peer.seconds / ours.seconds
    return f"{'> ' if peer.outcome == 'capped' else ''}{times:.{1 if times >= 1 else 2}f}"


def _table(title, columns, rows):
    lines = [[title, *columns], ["---"] + ["--:"] * len(columns)]
    lines += [[label, *(str(each or "") for each in row)] for label, row in rows if any(row)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _figure(found, figure):
    return found and found.outcome == "ok" and figure(found.run)


def _wire(run):
    if "bytes_used" not in run or "bytes_down" not in run:
        return None
    return f"{run['bytes_down'] / run['bytes_used']:.2f}"


def _timings(results, link, group):
    def row(client):
        return [cell(results, client, name, link) for name in names]

    names = [name for name in group if any(cell(results, c, name, link) for c in clients.ALL)]
    if not names:
        return None
    rows = {client: row(client) for client in clients.ALL if client not in clients.WRITEBACK}
    others = {
        _OF_PEER: [best_peer(results, name, link) for name in names],
        _OF_CIFS: row(clients.KERNEL),
        _OF_SMBCLIENT: row("smbclient"),
    }
    rows |= {label: list(map(ratio, row("smbfuse"), cells)) for label, cells in others.items()}
    rows["9pmount ssh, times sshfs"] = list(map(ratio, row("9pmount ssh"), row("sshfs")))
    for label, targets in TARGETS.get(link, {}).items():
        rows[label] = [
            f"{each} ({targets[name]})" if each and name in targets else each
            for name, each in zip(names, rows[label], strict=True)
        ]
    figures = {"round trips": lambda run: run.get("round_trips"), "bytes down per byte read": _wire}
    for label, figure in figures.items():
        for client in ("smbfuse", "9pmount", clients.KERNEL):
            rows[f"{label}, {client}"] = [_figure(each, figure) for each in row(client)]
    return _table(f"{link}: seconds (target)", names, rows.items())


def _writing(results):
    def row(client):
        return [cell(results, client, name, HEADLINE) for name in workloads.WRITING]

    def compared(client, other):
        return [
            each and f"{each} ({_WRITEBACK_TARGET})" for each in map(ratio, row(client), row(other))
        ]

    rows = {each: row(each) for each in ("smbfuse", "9pmount", *clients.WRITEBACK, clients.KERNEL)}
    rows["smbfuse writeback, times cifs"] = compared("smbfuse writeback", clients.KERNEL)
    rows["9pmount writeback, times 9pmount"] = compared("9pmount writeback", "9pmount")
    title = f"{HEADLINE}: seconds until the server has all (target)"
    return any(row("smbfuse writeback")) and _table(title, workloads.WRITING, rows.items())


def _second_runs(results):
    def row(label):
        return [cell(results, label, name, OFFICE_LINE) for name in workloads.REPEATED]

    def shares(label, other, key):
        pairs = zip(row(label), row(other), strict=True)
        return [one and two and f"{one.run[key] / two.run[key]:.1%}" for one, two in pairs]

    def with_targets(cells, *targets):
        return [f"{a} ({b})" if a and b else a for a, b in zip(cells, targets, strict=True)]

    labels = dict.fromkeys(run["client"] for run in results if run["link"] == str(OFFICE_LINE))
    rows = {label: row(label) for label in labels}
    for client in ("smbfuse", "9pmount"):
        plain, warm = f"{client}: no cache", f"{client}: warm"
        faster = map(ratio, row(warm), row(plain))
        rows[f"{warm}, times as fast as no cache"] = with_targets(faster, 3, 4, 5, 25)
        rows[f"{warm}, bytes against no cache"] = with_targets(
            shares(warm, plain, "bytes_down"), None, "5%", None, "5%"
        )
        rows[f"{client}: cold, time against no cache"] = with_targets(
            shares(f"{client}: cold", plain, "seconds"), *["115%"] * 4
        )
    for way in ("warm", "same mount"):
        faster = map(ratio, row(f"smbfuse: {way}, actimeo=300"), row(f"rclone: {way}"))
        rows[f"smbfuse: {way}, actimeo=300, times rclone"] = with_targets(faster, 1, 1, 1, 1)
    return labels and _table(f"{OFFICE_LINE}: seconds (target)", workloads.REPEATED, rows.items())


def _large_cache(results):
    runs = [run for run in results if run["workload"] == "large-cache"]

    def median(label, key):
        return statistics.median(run[key] for run in runs if run["client"] == label)

    rows = [
        (label, [f"{median(label, 'mount_seconds'):.2f}", f"{median(label, 'idle_mib'):.0f}"])
        for label in dict.fromkeys(run["client"] for run in runs)
    ]
    title = f"{FILES_IN_LARGE_CACHE:,} files in the cache"
    return rows and _table(title, ["Seconds to mount", "Idle, MiB"], rows)


def _small_changes(results):
    def row(client):
        return [cell(results, client, name, HEADLINE) for name in workloads.SMALL_CHANGES]

    rows = {
        each: row(each) for each in ("smbfuse", "9pmount", clients.KERNEL, *clients.LOCAL_LOCKS)
    }
    for ending in ("", " nobrl"):
        faster = map(ratio, row(f"smbfuse{ending}"), row(f"{clients.KERNEL}{ending}"))
        rows[f"smbfuse{ending}, times cifs{ending}"] = [each and f"{each} (1)" for each in faster]
    title = f"{HEADLINE}: seconds (target)"
    return any(row("smbfuse")) and _table(title, workloads.SMALL_CHANGES, rows.items())


def _notify(results):
    def delays(run):
        return "delay" in run and f"{run['delay']:.2f}, {run['worst_delay']:.2f} (0.5)"

    rows = [
        (run["client"], [f"{run['share']:.1%} (10%)", f"{run['period']:.0f}", delays(run)])
        for run in results
        if run["workload"] == "notify"
    ]
    columns = [
        "Share of a core",
        "Period, s",
        "Seconds to hear of a change over SMB: median, worst",
    ]
    return rows and _table(f"`notify`, {FOLDERS:,} folders (target)", columns, rows)


def _silence(results):
    def cells(client):
        return [cell(results, f"{client}: {way}", "silence", HEADLINE) for way in ("call", "mount")]

    rows = [(client, cells(client)) for client in ("smbfuse", "9pmount")]
    columns = ["A call, with `offline` (5)", "Mounting, with `bg` (5)"]
    title = "Seconds with a silent server (target)"
    return any(any(row) for _, row in rows) and _table(title, columns, rows)


def _offline(results):
    rows = []
    for name, link, other_way, label, target in (
        ("pin", PIN_LINK, "usual", "`tar`", " (1)"),
        ("delivery", HEADLINE, "baseline", f"`writeback` in {BASELINE}", " (1)"),
        ("delivery", HEADLINE, "usual", "`writeback` now", ""),
    ):
        for client in ("smbfuse", "9pmount"):
            ours, other = (
                cell(results, f"{client}: {way}", name, link) for way in ("offline", other_way)
            )
            times = ratio(ours, other)
            title = f"{client}: {name}, {link}, beside {label}"
            rows.append((title, [ours, other, times and f"{times}{target}"]))
    columns = ["`offline`", "The other", "Times as fast"]
    return any(any(row) for _, row in rows) and _table("Seconds (target)", columns, rows)


def _responsiveness(results):
    def waits(run):
        return f"{statistics.median(run['waits']):.2f}, {max(run['waits']):.2f}"

    def share(run):
        megabits = HOME_LINE.up if run["workload"] == "upload" else HOME_LINE.down
        return f"{run['bytes_moved'] * 8e-6 / run['transfer_seconds'] / megabits:.0%}"

    rows = []
    for client in clients.ALL:
        cells = [cell(results, client, name, HOME_LINE) for name in workloads.BUSY]
        rows.append((client, [_figure(each, what) for each in cells for what in (waits, share)]))
    columns = [
        title
        for name in workloads.BUSY
        for title in (f"`ls -l` during the {name}: median, worst", "its share of the link")
    ]
    return any(any(row) for _, row in rows) and _table(str(HOME_LINE), columns, rows)


def _footprint(results):
    rows = []
    for client in clients.OURS:
        if runs := [run for run in results if run["client"] == client and "peak_mib" in run]:
            mounts = [run["mount_seconds"] for run in runs if run["link"] == str(Link(0))]
            peak = max(runs, key=lambda run: run["peak_mib"])
            mount = mounts and f"{statistics.median(mounts):.2f}"
            idle = f"{statistics.median(run['idle_mib'] for run in runs):.0f}"
            rows.append((client, [mount, idle, f"{peak['peak_mib']:.0f} ({peak['workload']})"]))
    return _table("Daemon", ["Seconds to mount", "Idle, MiB", "Peak, MiB"], rows)


def _multichannel(results):
    names = ["read", "write"]
    one, two = (
        [cell(results, "smbfuse", name, link) for name in names] for link in (ONE_LINK, TWO_LINKS)
    )
    rows = [(ONE_LINK, one), (TWO_LINKS, two), ("times faster", list(map(ratio, two, one)))]
    return any(one) and _table(f"Links of {MEGABITS} Mbit/s: seconds", names, rows)


def tables(results):
    links = dict.fromkeys(run["link"] for run in results)
    groups = (
        workloads.MAIN | workloads.FILES,
        workloads.TOOLS,
        workloads.SCALE,
        workloads.FOLDER_SIZES,
    )
    parts = [
        _timings(results, link, group)
        for group in groups
        for link in links
        if link not in (ONE_LINK, TWO_LINKS)
    ]
    parts += _writing(results), _responsiveness(results), _notify(results)
    parts += _second_runs(results), _large_cache(results), _small_changes(results)
    parts += _offline(results), _silence(results), _footprint(results), _multichannel(results)
    return "\n".join(filter(None, parts))
