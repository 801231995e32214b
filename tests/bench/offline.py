"""Compares a pin with `tar`, and delivery by `offline` with delivery by `writeback`.

Delivery is timed with the present `writeback`, and with the one in `BASELINE`. This module also
times how long a silent server holds up a call, and a mount with `bg`.
"""

import compileall
import contextlib
import importlib.util
import itertools
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

from tests.bench import clients
from tests.bench.network import HEADLINE, Link
from tests.support.mounts import command
from tests.support.relay import Relay

WORKLOADS = ("pin", "delivery", "silence")
PIN_LINK = Link(30)
FOLDERS, FILES_IN_EACH = 100, 99
_RELAY_HOST = "127.0.0.2"
# Delivery should be as fast as `writeback` was in the last release without `offline`.
BASELINE = "3a067c2"
_PROJECT = Path(__file__).parents[2]


@contextlib.contextmanager
def _running_baseline():
    """Within the block, our commands run the code of `BASELINE`."""
    with tempfile.TemporaryDirectory() as folder:
        words = ["git", "-C", _PROJECT, "archive", BASELINE, "smbfuse", "ninep"]
        subprocess.run(["tar", "x", "-C", folder], input=subprocess.check_output(words), check=True)
        # Only comments have changed in the C code since, so our build of it serves.
        shutil.copy(importlib.util.find_spec("smbfuse.fuse._tap").origin, f"{folder}/smbfuse/fuse")
        compileall.compile_dir(folder, quiet=1)
        with mock.patch.dict(os.environ, PYTHONPATH=folder):
            yield


@contextlib.contextmanager
def _mounted(disk, client, link, option, *more, is_silent=False):
    """The cache and the journal are on a real disk, as a user's would be."""
    port = clients.port_of(client)
    with (
        tempfile.TemporaryDirectory(dir=disk.parent) as home,
        tempfile.TemporaryDirectory(dir="/var/tmp") as state,
        Relay(port, link.delay_ms / 1000, host=_RELAY_HOST, port=port) as relay,
    ):
        journal, cache = f"writeback_dir={state}/journal", f"diskcache_dir={state}/cache"
        options = {"offline": (option, journal, cache), "writeback": (option, journal)}
        target = clients.Target(_RELAY_HOST, disk, Path(home), (*options.get(option, ()), *more))
        if is_silent:
            relay.black_hole()
        with clients.ALL[client](target) as mounted:
            time.sleep(1.1)
            yield mounted, relay


def _timed(*words):
    began = time.monotonic()
    done = subprocess.run(words, capture_output=True, timeout=300, check=False)
    return time.monotonic() - began, done.returncode == 0


def _pin(disk, client, is_offline):
    with _mounted(disk, client, PIN_LINK, "offline" if is_offline else None) as (mounted, _):
        root = mounted.root
        if is_offline:
            return _timed(command("smbfuse"), "pin", root / "tree")
        return _timed("tar", "cf", root.parent / "archive", "-C", root, "tree")


def _delivery(disk, client, is_offline):
    """Both mounts take the changes while the link is down, and are timed from its return."""
    option = "offline" if is_offline else "writeback"
    # Without the long `actimeo`, `writeback` would wait for the link once a cached name expired.
    with _mounted(disk, client, HEADLINE, option, "actimeo=600") as (mounted, relay):
        root = mounted.root
        (root / "new").mkdir()
        subprocess.run([command("smbfuse"), "sync", root], check=True, timeout=60)
        (root / "new/all").mkdir()
        time.sleep(1)
        relay.cut()
        if is_offline:
            subprocess.run([command("smbfuse"), "offline", root], check=True, capture_output=True)
        for folder in range(FOLDERS):
            (root / f"new/all/{folder}").mkdir()
            for file in range(FILES_IN_EACH):
                (root / f"new/all/{folder}/{file}").write_bytes(b"%d\n" % file * 500)
        # After a real outage, the kernel has long since written the journal to the disk.
        os.sync()
        relay.resume()
        online = '"$0" online "$1" && ' * is_offline
        seconds, is_done = _timed("sh", "-c", online + '"$0" sync "$1"', command("smbfuse"), root)
    delivered = sum(each.stat().st_size > 0 for each in disk.glob("new/all/*/*"))
    shutil.rmtree(disk / "new")
    return seconds, is_done and delivered == FOLDERS * FILES_IN_EACH


def _silent_call(disk, client):
    """The silence begins just after a reply, so that the mount has had no time to notice it."""
    with _mounted(disk, client, HEADLINE, "offline") as (mounted, relay):
        (mounted.root / "tree").stat()
        relay.black_hole()
        seconds, is_read = _timed("cat", mounted.root / "medium")
    return seconds, not is_read


def _silent_mount(disk, client):
    with _mounted(disk, client, HEADLINE, None, "bg", is_silent=True) as (mounted, _):
        return mounted.seconds_to_mount, True


def _result(client, name, link, seconds, is_right):
    result = {"client": client, "workload": name, "link": str(link), "seconds": seconds}
    return result | {"outcome": "ok" if is_right else "failed"}


def measure_all(disk, options):
    chosen = [each for each in ("smbfuse", "9pmount") if each in options.clients]
    for name, link, run, ways in (
        ("pin", PIN_LINK, _pin, ("offline", "usual")),
        ("delivery", HEADLINE, _delivery, ("offline", "usual", "baseline")),
    ):
        repeats = range(options.repeats * (name in options.workloads))
        for _, client, way in itertools.product(repeats, chosen, ways):
            with _running_baseline() if way == "baseline" else contextlib.nullcontext():
                outcome = run(disk, client, way == "offline")
            yield _result(f"{client}: {way}", name, link, *outcome)
    for client in chosen * ("silence" in options.workloads):
        for way, run in (("call", _silent_call), ("mount", _silent_mount)):
            yield _result(f"{client}: {way}", "silence", HEADLINE, *run(disk, client))
