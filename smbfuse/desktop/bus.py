"""Connections to D-Bus. jeepney is imported only once a bus has been found, as most servers have
no session bus and every mount would pay for the import."""

import contextlib
import os
from collections.abc import AsyncIterator
from typing import Any

import trio

_SYSTEM_SOCKET = "/run/dbus/system_bus_socket"
_CONNECT_SECONDS = 3.0


class BusError(Exception):
    """The bus or the service is missing, has refused a call, or has gone away."""


def system_address() -> str | None:
    usual = f"unix:path={_SYSTEM_SOCKET}" if os.path.exists(_SYSTEM_SOCKET) else None
    return os.environ.get("DBUS_SYSTEM_BUS_ADDRESS") or usual


def session_address() -> str | None:
    """mount(8) passes on no environment, so the usual place of a user's bus is tried too."""
    path = f"/run/user/{os.getuid()}/bus"
    usual = f"unix:path={path}" if os.path.exists(path) else None
    return os.environ.get("DBUS_SESSION_BUS_ADDRESS") or usual


class Bus:
    """One connection, for one task at a time."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._signals: list[Any] = []

    async def call(
        self, service: str, path: str, method: str, signature: str | None = None, *arguments: object
    ) -> tuple[Any, ...]:
        """Call `method`, which is given with its interface, and return the reply's values."""
        from jeepney import DBusAddress, HeaderFields, MessageType, new_method_call

        interface, _, name = method.rpartition(".")
        message = new_method_call(DBusAddress(path, service, interface), name, signature, arguments)
        serial = next(self._connection.outgoing_serial)
        with _as_bus_error():
            await self._connection.send(message, serial=serial)
        while (reply := await self._receive()).header.fields.get(
            HeaderFields.reply_serial
        ) != serial:
            if reply.header.message_type is MessageType.signal:
                self._signals.append(reply)
        if reply.header.message_type is MessageType.error:
            raise BusError(reply.header.fields.get(HeaderFields.error_name))
        return tuple(reply.body)

    async def call_bus(self, method: str, argument: str) -> tuple[Any, ...]:
        """Call a method of the bus itself."""
        name = "org.freedesktop.DBus"
        return await self.call(name, "/org/freedesktop/DBus", f"{name}.{method}", "s", argument)

    async def next_signal(self, member: str) -> tuple[Any, ...]:
        """Wait for a broadcast signal of this name, and return its values.

        Any user may send a signal straight to us, past the match rules. So those are ignored.
        """
        from jeepney import HeaderFields, MessageType

        while True:
            message = self._signals.pop(0) if self._signals else await self._receive()
            fields, is_signal = message.header.fields, message.header.message_type
            is_broadcast = (
                is_signal is MessageType.signal and HeaderFields.destination not in fields
            )
            if is_broadcast and fields.get(HeaderFields.member) == member:
                return tuple(message.body)

    async def _receive(self) -> Any:
        with _as_bus_error():
            return await self._connection.receive()


@contextlib.contextmanager
def _as_bus_error() -> Any:
    # jeepney reports a bad address or a lost connection with exceptions of many kinds.
    try:
        yield
    except Exception as error:
        raise BusError(str(error) or type(error).__name__) from None


@contextlib.asynccontextmanager
async def connected(address: str | None) -> AsyncIterator[Bus]:
    if address is None:
        raise BusError("there is no bus")
    from jeepney.io.trio import open_dbus_connection

    with _as_bus_error(), trio.fail_after(_CONNECT_SECONDS):
        connection = await open_dbus_connection(address, enable_fds=True)
    try:
        yield Bus(connection)
    finally:
        with trio.CancelScope(shield=True):
            await connection.aclose()
