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
from tests.support.processes import spawn, stop
from tests.support.relay import Relay

_RELAY_HOST = "127.0.0.2"


def _memory(pid, field):
    status = Path(f"/proc/{pid}/status").read_text()
    return round(int(re.search(rf"{field}:\s*(\d+)", status)[1]) / 1024, 1)


def _timed(command, cap, folder, environment):
    """The seconds and the output; no output if it failed, and neither if it met the cap."""
    with tempfile.TemporaryFile("w+") as output:
        began = time.monotonic()
        # The shell enters the mount, so that a slow one cannot hold up this process.
        words = ["sh", "-c", f'cd "$0" && {command}', folder]
        process = spawn(words, stdout=output, stderr=subprocess.DEVNULL, env=environment)
        with open(os.pidfd_open(process.pid)) as ended:
            in_time = select.select([ended], [], [], cap)[0]
        seconds = time.monotonic() - began
        stop(process)
        if not in_time:
            return None, None
        output.seek(0)
        return seconds, output.read() if process.returncode == 0 else None


def measure(disk, client, name, delay_ms, cap, host="127.0.0.1", options=()):
    """`outcome` is ok, capped (the time is a lower bound) or failed."""
    workload = (workloads.WITHOUT_MOUNT if client == "smbclient" else workloads.ALL)[name]
    result = {"client": client, "workload": name, "delay_ms": delay_ms}
    with contextlib.ExitStack() as cleanup:
        home, scratch = (
            Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=disk.parent))) for _ in "12"
        )
        cleanup.callback(_remove, disk / "new")
        relay = None
        if delay_ms:
            port = clients.NINEP_PORT if client == "9pmount" else 445
            relay = cleanup.enter_context(Relay(port, delay_ms / 1000, host=_RELAY_HOST, port=port))
        target = clients.Target(_RELAY_HOST if relay else host, disk, home, options)
        with clients.ALL[client](target) as mounted:
            # Lets start-up work end, and whatever was cached while mounting expire.
            time.sleep(1.1 if client in clients.OURS else 0.2)
            if mounted.pid:
                result["mount_seconds"] = mounted.seconds_to_mount
                result["idle_mib"] = _memory(mounted.pid, "VmRSS")
            environment = os.environ | {"DISK": str(disk), "OUT": str(scratch), "LC_ALL": "C"}
            environment |= mounted.environment or {}
            before = relay and relay.round_trips()
            seconds, output = _timed(workload.command, cap, mounted.root, environment)
            if relay:
                result["round_trips"] = relay.round_trips() - before
            if mounted.pid:
                result["peak_mib"] = _memory(mounted.pid, "VmHWM")
            if seconds is None:
                return result | {"seconds": cap, "outcome": "capped"}
            is_right = output is not None
            if is_right and name == "read" and client != "smbclient" and not delay_ms:
                compare = _timed('cmp big "$DISK/big"', 10 * cap, mounted.root, environment)
                is_right = compare[1] is not None
        is_right = is_right and workload.is_right(output, workloads.Places(disk, scratch))
        return result | {"seconds": seconds, "outcome": "ok" if is_right else "failed"}


def _remove(path):
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
