"""The way from a client to the servers: a relay for the delay, and `tc tbf` for the rate."""

import contextlib
import subprocess
from typing import NamedTuple

from tests.support.lan import Host
from tests.support.relay import Relay

_NEAR, _FAR = "10.83.0.2", "10.83.0.1"
# A guest's network, which the client's host routes.
GUEST, GUEST_GATEWAY, TAP = "10.84.0.2", "10.84.0.1", "tap0"


class Link(NamedTuple):
    delay_ms: int
    # In Mbit/s.
    down: int | None = None
    up: int | None = None

    def __str__(self):
        if not self.down:
            return f"{self.delay_ms} ms" if self.delay_ms else "Loopback"
        both = "" if self.up == self.down else f" down and {self.up} up"
        return f"{self.delay_ms} ms, {self.down} Mbit/s{both}"


HEADLINE, VPN, HOME_LINE = Link(10), Link(30, 20, 20), Link(30, 20, 5)
OFFICE_LINE = Link(30, 50, 50)


class Way(NamedTuple):
    host: str
    relay: Relay | None = None
    # Runs a command at the client's end.
    prefix: tuple[str, ...] = ()


def run(*words):
    subprocess.run([str(word) for word in words], check=True)


def _shape(run, device, megabits):
    shape = ["rate", f"{megabits}mbit", "burst", "16k", "latency", "50ms"]
    run("tc", "qdisc", "add", "dev", device, "root", "tbf", *shape)


def _client_host(cleanup, link):
    client = Host("client", _NEAR, cleanup)
    run("ip", "link", "add", "far", "type", "veth", "peer", "name", "near", "netns", client.pid)
    cleanup.callback(run, "ip", "link", "delete", "far")
    client.run("ip", "tuntap", "add", TAP, "mode", "tap")
    ends = (run, "far", _FAR), (client.run, "near", _NEAR), (client.run, TAP, GUEST_GATEWAY)
    for there, device, address in ends:
        there("ip", "address", "add", f"{address}/24", "dev", device)
        there("ip", "link", "set", device, "up")
    run("ip", "route", "add", GUEST, "via", _NEAR)
    client.run("sysctl", "net.ipv4.ip_forward=1")
    if link.down:
        _shape(run, "far", link.down)
        _shape(client.run, "near", link.up)
    return client


@contextlib.contextmanager
def way_to(port, link, for_guest=False):
    with contextlib.ExitStack() as cleanup:
        if not (link.delay_ms or for_guest):
            yield Way("127.0.0.1")
            return
        host, prefix = "127.0.0.2", ()
        if link.down or for_guest:
            host, prefix = _FAR, tuple(_client_host(cleanup, link).network_prefix)
        relay = cleanup.enter_context(Relay(port, link.delay_ms / 1000, host=host, port=port))
        yield Way(host, relay, prefix)
