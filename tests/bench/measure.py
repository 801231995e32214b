"""One timed run of one workload on one fresh mount."""

import contextlib
import os
import re
import select
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from tests.bench import clients, workloads
from tests.bench.network import way_to
from tests.support.processes import spawn, stop


def _memory(pid, field):
    status = Path(f"/proc/{pid}/status").read_text()
    return round(int(re.search(rf"{field}:\s*(\d+)", status)[1]) / 1024, 1)


def _timed(command, cap, mounted, variables):
    """The seconds and the output; no output if it failed, and neither if it met the cap."""
    if mounted.guest:
        return mounted.guest.timed(command, cap, variables)
    environment = os.environ | variables | (mounted.environment or {})
    with tempfile.TemporaryFile("w+") as output:
        began = time.monotonic()
        # The shell enters the mount, so that a slow one cannot hold up this process.
        words = ["sh", "-c", f'cd "$0" || exit; {command}', mounted.root]
        process = spawn(words, stdout=output, stderr=subprocess.DEVNULL, env=environment)
        with open(os.pidfd_open(process.pid)) as ended:
            in_time = select.select([ended], [], [], cap)[0]
        seconds = time.monotonic() - began
        stop(process)
        if not in_time:
            return None, None
        output.seek(0)
        return seconds, output.read() if process.returncode == 0 else None


def _counts(relay):
    names = ("round_trips", "bytes_down", "bytes_up") if relay else ()
    return {name: getattr(relay, name)() for name in names}


def measure(disk, client, name, link, cap, host=None, options=(), is_repeat=False):
    """`outcome` is ok, capped (the time is a lower bound) or failed.

    With `is_repeat`, the run that is timed is the second one on its mount.
    """
    workload = (workloads.WITHOUT_MOUNT if client == "smbclient" else workloads.ALL)[name]
    result = {"client": client, "workload": name, "link": str(link)}
    with contextlib.ExitStack() as cleanup:
        home, scratch = (
            Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=disk.parent))) for _ in "12"
        )
        cleanup.callback(_remove, disk / "new")
        subprocess.run(workload.preparation, shell=True, cwd=disk, check=True)
        port = clients.port_of(client)
        way = cleanup.enter_context(way_to(port, link, for_guest=client.startswith(clients.KERNEL)))
        target = clients.Target(host or way.host, disk, home, options, way.prefix)
        with clients.ALL[client](target) as mounted:
            # Lets start-up work end, and whatever was cached while mounting expire.
            time.sleep(1.1 if client in clients.OURS else 0.2)
            if mounted.pid:
                result["mount_seconds"] = mounted.seconds_to_mount
                result["idle_mib"] = _memory(mounted.pid, "VmRSS")
            variables = {"DISK": str(disk), "OUT": str(scratch), "LC_ALL": "C"}
            if is_repeat:
                _timed(workload.command, cap, mounted, variables)
                time.sleep(1.1)
            before = _counts(way.relay)
            seconds, output = _timed(workload.command + mounted.ending, cap, mounted, variables)
            result |= {key: count - before[key] for key, count in _counts(way.relay).items()}
            if mounted.pid:
                result["peak_mib"] = _memory(mounted.pid, "VmHWM")
            if seconds is None:
                return result | {"seconds": cap, "outcome": "capped"}
            is_right = output is not None
            if is_right and name == "read" and client != "smbclient" and not link.delay_ms:
                is_right = (
                    _timed('cmp big "$DISK/big"', 10 * cap, mounted, variables)[1] is not None
                )
        places = workloads.Places(disk, scratch)
        is_right = is_right and workload.is_right(output, places)
        if is_right:
            result |= workload.figures(output, places)
        return result | {"seconds": seconds, "outcome": "ok" if is_right else "failed"}


def _remove(path):
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
