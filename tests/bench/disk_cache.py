"""Second runs: what `diskcache` saves, beside rclone's full cache, and what a large cache costs."""

import itertools
import tempfile
import time
from pathlib import Path

from smbfuse.backends.diskcache import location
from tests.bench import workloads
from tests.bench.measure import measure
from tests.bench.network import OFFICE_LINE, Link

FILES_IN_LARGE_CACHE = 200_000
_CAP, _PEER_CAP = 300, 10
_RCLONE = ("--vfs-cache-mode", "full", "--cache-dir")


def _runs(client, folder):
    """Each row's label, options, and whether it is the second run on its mount. They are made in
    this order, so all after the first that names `folder` find the cache warm."""
    if client == "rclone":
        yield "same mount", (*_RCLONE, folder), True
        yield "warm", (*_RCLONE, folder), False
        return
    cached = "diskcache", f"diskcache_dir={folder}"
    yield "no cache", (), False
    yield "cold", cached, False
    yield "warm", cached, False
    yield "warm, actimeo=300", (*cached, "actimeo=300"), False
    yield "same mount, actimeo=300", (*cached, "actimeo=300"), True
    yield "same mount, loose", ("cache=loose", "actimeo=600"), True


def _large_cache(disk, client, repeats):
    """A mount does not look at what is stored, so the files need not be real blocks."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        options = "diskcache", f"diskcache_dir={folder}"
        measure(disk, client, "py-grep", Link(0), _CAP, options=options)
        [data] = Path(folder).glob(f"*/{location.DATA}")
        for number in range(FILES_IN_LARGE_CACHE):
            (inner := data / f"{number // 100:032x}").mkdir(exist_ok=True)
            (inner / f"{number:024x}-{number:032x}-0").write_bytes(b"x")
        for label, given in [("no cache", ()), ("large cache", options)] * repeats:
            result = measure(disk, client, "py-status", Link(0), _CAP, options=given)
            yield result | {"client": f"{client}: {label}", "workload": "large-cache"}


def measure_all(disk, options):
    names = [name for name in workloads.REPEATED if name in options.workloads]
    chosen = [each for each in ("smbfuse", "9pmount", "rclone") if each in options.clients]
    # Files that have only just been written are not cached.
    time.sleep(3 * bool(names))
    for repeat, name in itertools.product(range(min(options.repeats, 3)), names):
        for client in chosen:
            if repeat and client != "smbfuse":
                # Their runs without a warm cache take minutes.
                continue
            # On a real disk, as a user's would be.
            with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
                for label, given, is_repeat in _runs(client, folder):
                    cap = _PEER_CAP if client == "rclone" and not is_repeat else _CAP
                    result = measure(
                        disk, client, name, OFFICE_LINE, cap, options=given, is_repeat=is_repeat
                    )
                    yield result | {"client": f"{client}: {label}"}
    for client in chosen if "large-cache" in options.workloads else ():
        if client != "rclone":
            yield from _large_cache(disk, client, min(options.repeats, 3))
