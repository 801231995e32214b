"""The kernel's cifs client, in User-mode Linux, which sees this machine's programs and files.

Its system calls are slow, so only workloads that wait for the network are run on it.
"""

import contextlib
import select
import shlex
import subprocess
import time

from tests.bench.network import GUEST, GUEST_GATEWAY, TAP
from tests.support.processes import need, spawn, stop
from tests.support.samba import PASSWORD, USER

_BOOT_SECONDS = 120
_INIT = """#!/bin/sh -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t proc proc /proc
mount -t devtmpfs dev /dev || true
mount -t tmpfs modules /run
mkdir /run/lib /run/share
ln -s /usr/lib/uml/modules /run/lib/modules
printf '#!/bin/sh\\nexec modprobe -d /run "$@"\\n' >/run/modprobe
chmod +x /run/modprobe
echo /run/modprobe >/proc/sys/kernel/modprobe
/run/modprobe cifs
ip address add {guest}/24 dev vec0
ip link set vec0 up
ip route add default via {gateway}
mount -t hostfs -o {base} hostfs {base}
mount -i -t cifs -o ip={host},username={user},password={password}{options} //{host}/share /run/share
cd /run/share
echo "guest: ready"
read -r _
sh {home}/command >{home}/output 2>/dev/null && status=0 || status=$?
echo "guest: ended with $status"
sync
echo "guest: saved"
read -r _
"""


class Guest:
    """Runs one command."""

    def __init__(self, process, home):
        self._process, self._home = process, home
        self._said = b""

    def hears(self, words, seconds):
        deadline = time.monotonic() + seconds
        while f"guest: {words}".encode() not in self._said:
            output = self._process.stdout
            if not select.select([output], [], [], max(0, deadline - time.monotonic()))[0]:
                return False
            if not (more := output.read(4096)):
                raise RuntimeError(f"the guest ended: {self._said[-1000:].decode()}")
            self._said += more
        return True

    def timed(self, command, cap, variables):
        exports = "".join(f"export {key}={shlex.quote(text)}\n" for key, text in variables.items())
        (self._home / "command").write_text(exports + command)
        began = time.monotonic()
        self._process.stdin.write(b"\n")
        if not self.hears("ended", cap):
            return None, None
        seconds = time.monotonic() - began
        is_good = self.hears("saved", _BOOT_SECONDS) and self.hears("ended with 0", 0)
        return seconds, (self._home / "output").read_text() if is_good else None


@contextlib.contextmanager
def guest(target):
    init = target.home / "init"
    init.write_text(
        _INIT.format(
            guest=GUEST, gateway=GUEST_GATEWAY, host=target.host, user=USER, password=PASSWORD,
            home=target.home, base=target.disk.parent,
            options="".join(f",{option}" for option in target.options),
        )
    )  # fmt: skip
    init.chmod(0o700)
    words = [
        *target.prefix, need("linux.uml"), "mem=1G", "rootfstype=hostfs", "ro", "quiet",
        f"init={init}", f"uml_dir={target.home}", "con=null", "con0=fd:0,fd:1",
        f"vec0:transport=tap,ifname={TAP},depth=128,gro=1",
    ]  # fmt: skip
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with spawn(words, bufsize=0, **pipes) as process:
        try:
            booted = Guest(process, target.home)
            if not booted.hears("ready", _BOOT_SECONDS):
                raise TimeoutError("the guest did not mount the share")
            yield booted
        finally:
            stop(process)
