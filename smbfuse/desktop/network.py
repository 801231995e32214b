"""Tells a mount that the machine's links, addresses or routes have changed."""

import contextlib
import socket
from collections.abc import Callable

import trio

# From <linux/rtnetlink.h>: RTMGRP_LINK, and the addresses and routes of IPv4 and of IPv6.
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
# Joining a network makes a burst of messages, which counts as one change.
_BURST_SECONDS = 0.05


async def watch_network(on_change: Callable[[], None]) -> None:
    """Call `on_change` after each change. Return if netlink is not allowed here."""
    with (
        contextlib.suppress(OSError),
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as messages,
    ):
        messages.bind((0, _GROUPS))
        messages.setblocking(False)
        while True:
            await trio.lowlevel.wait_readable(messages)
            await trio.sleep(_BURST_SECONDS)
            # This ends with EAGAIN, or with ENOBUFS if messages were lost. Their content does not
            # matter, since each link looks at its own route.
            with contextlib.suppress(OSError):
                while messages.recv(1):
                    pass
            on_change()
