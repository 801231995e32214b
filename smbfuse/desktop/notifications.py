"""Shows a message on the user's desktop, by the freedesktop.org notification service."""

import html
import logging

import trio

from smbfuse.desktop import bus

log = logging.getLogger(__name__)

_SERVICE, _PATH = "org.freedesktop.Notifications", "/org/freedesktop/Notifications"
_SECONDS = 10.0


async def notify(summary: str, body: str) -> None:
    """Do nothing if there is no desktop. The body is escaped, since services take it for markup."""
    try:
        with trio.move_on_after(_SECONDS):
            async with bus.connected(bus.session_address()) as session:
                await session.call(
                    _SERVICE, _PATH, f"{_SERVICE}.Notify", "susssasa{sv}i", "smbfuse", 0,
                    "dialog-warning", summary, html.escape(body, quote=False), [], {}, -1,
                )  # fmt: skip
    except bus.BusError as error:
        log.debug("cannot show a notification: %s", error)
