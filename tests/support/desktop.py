"""A private D-Bus, with a service from python-dbusmock on it."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

from jeepney import DBusAddress, new_method_call
from jeepney.io.blocking import open_dbus_connection

from tests.support.processes import need, spawn, stop, wait_until

_NAMES = {
    "logind": ("org.freedesktop.login1", "/org/freedesktop/login1"),
    "notification_daemon": ("org.freedesktop.Notifications", "/org/freedesktop/Notifications"),
}
_MANAGER = "org.freedesktop.login1.Manager"


class Bus(contextlib.ExitStack):
    def __init__(self, template=None):
        super().__init__()
        self._template = template

    def __enter__(self):
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bus-")))
        self.address = f"unix:path={self.home}/socket"
        words = [need("dbus-daemon"), "--session", "--nofork", f"--address={self.address}"]
        daemon = spawn(
            [*words, "--print-address"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        self.callback(daemon.stdout.close)
        self.callback(stop, daemon)
        # The socket exists before it listens. The daemon prints its address once it does.
        assert daemon.stdout.readline(), "dbus-daemon has ended"
        self._connection = self.enter_context(open_dbus_connection(self.address))
        if self._template:
            buses = dict.fromkeys(
                ("DBUS_SYSTEM_BUS_ADDRESS", "DBUS_SESSION_BUS_ADDRESS"), self.address
            )
            words = [
                "/usr/bin/python3",
                "-m",
                "dbusmock",
                "-t",
                self._template,
                "-l",
                self.home / "log",
            ]
            self.callback(stop, spawn(words, env=os.environ | buses))
            self.await_name(_NAMES[self._template][0])
        return self

    def call(self, name, path, interface, method, *arguments):
        message = new_method_call(DBusAddress(path, name, interface), method, *arguments)
        return self._connection.send_and_get_reply(message, timeout=30).body

    def await_name(self, name):
        bus = "org.freedesktop.DBus"
        wait_until(lambda: self.call(bus, "/", bus, "NameHasOwner", "s", (name,))[0], name)

    def calls(self, method):
        return [
            line for line in (self.home / "log").read_text().splitlines() if f" {method} " in line
        ]

    def inhibitors(self):
        return self.call(*_NAMES["logind"], _MANAGER, "ListInhibitors")[0]

    def prepare_for_sleep(self, is_before):
        signal = _MANAGER, "PrepareForSleep", "b", [("b", is_before)]
        self.call(*_NAMES["logind"], "org.freedesktop.DBus.Mock", "EmitSignal", "sssav", signal)
