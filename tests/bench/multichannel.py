"""Multichannel: the big file over one rate-limited link, then over two."""

import contextlib

from tests.bench.measure import measure
from tests.bench.network import Link, run
from tests.support.lan import Host
from tests.support.samba import Samba

MEGABITS = 400
ONE_LINK, TWO_LINKS = "one link", "two links"
_SHAPE = ["root", "tbf", "rate", f"{MEGABITS}mbit", "burst", "256k", "latency", "20ms"]


def measure_multichannel(disk, repeats, cap):
    with contextlib.ExitStack() as cleanup:
        server = Host("far", "10.82.0.2", cleanup)
        for number in range(2):
            near, far = f"near{number}", f"far{number}"
            run("ip", "link", "add", near, "type", "veth", "peer", "name", far, "netns", server.pid)
            for there, device, end in ((run, near, 1), (server.run, far, 2)):
                there("ip", "address", "add", f"10.82.{number}.{end}/24", "dev", device)
                there("ip", "link", "set", device, "up")
                there("tc", "qdisc", "add", "dev", device, *_SHAPE)
        settings = {"interfaces": "far0 far1", "server multi channel support": "yes"}
        cleanup.enter_context(
            Samba(settings, {"path": disk}, host=server.address, port=445, prefix=server.prefix)
        )
        for name in ("read", "write"):
            for links, options in ((ONE_LINK, ()), (TWO_LINKS, ("multichannel",))):
                for _ in range(repeats):
                    result = measure(disk, "smbfuse", name, Link(0), cap, server.address, options)
                    yield result | {"link": links}
