"""A server with its mounts, for each kind in kinds.py."""

import contextlib
import ctypes
import functools
import os
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PosixPath

from tests.support import forked, ninep_servers
from tests.support.kinds import EMULATED, SMB
from tests.support.ksmbd import Ksmbd
from tests.support.mounts import is_mounted, mount_9p, mount_smb
from tests.support.processes import spawn, stop
from tests.support.reader import Reader
from tests.support.relay import Relay
from tests.support.samba import Nas, NewSamba, Samba
from tests.support.windows import Windows

# It finds the newest folders on the disk. To list them through the mount would fill its caches.
# The top is not watched: while a folder's CREATE is acted out, getcwd fails in it.
_WATCHER = """
import ctypes, glob, os, sys, time
libc, (disk, top), seen = ctypes.CDLL(None), sys.argv[1:], set()
events = libc.inotify_init()
while True:
    newest = sorted(glob.glob("*/", root_dir=disk), key=lambda name: (len(name), name))[-2:]
    inner = [name for up in newest for name in glob.glob(f"{up}*/", root_dir=disk)[:20]]
    for folder in {*newest, *inner} - seen:
        if libc.inotify_add_watch(events, os.fsencode(f"{top}/{folder}"), 0xFFF) > 0:
            seen.add(folder)
    time.sleep(0.1)
"""
CLONE_FILES = 0x400
# Samba holds back each sharing violation for a second on SMB1, unless told otherwise.
_SMB1_SETTINGS = {"server min protocol": "NT1", "smbd:sharedelay": 1000}


def _server(kind, parent):
    if kind in EMULATED:
        return Ksmbd(leases=kind == "ksmbd-leases", parent=parent)
    if kind == "samba-4.22":
        return NewSamba({"smb3 unix extensions": "yes"}, parent=parent)
    if kind == "nas":
        return Nas(parent=parent)
    if kind == "windows":
        return Windows(parent=parent)
    if kind in SMB:
        return Samba(_SMB1_SETTINGS if kind == "smb1" else {}, parent=parent)
    if kind == "diod":
        return ninep_servers.Diod(parent=parent)
    if kind == "drawterm":
        return ninep_servers.Drawterm()
    return ninep_servers.P9fs(dotu=kind == "p9fs.u")


class _Hooked(PosixPath):
    """A path whose every use is announced to its site."""

    site = None

    def __fspath__(self):
        self.site.before_call(self)
        return str(self)


class Site(contextlib.ExitStack):
    """A server whose own folder is `disk`. Leaving it ends the mounts, then the server.

    A kind such as `samba+writeback` gives that mode to every mount. `server` replaces the kind's
    usual one.
    """

    def __init__(self, kind, parent=None, server=None):
        super().__init__()
        self.kind, _, self.mode = kind.partition("+")
        self._parent, self.server = parent, server
        self._path_type = type("Hooked", (_Hooked,), {"site": self})
        self._mounts, self._journaling, self._tripwires = [], [], []
        self.reader = None
        self.restarting = threading.Lock()

    def __enter__(self):
        if self.kind == "local":
            self.disk = Path(self.enter_context(tempfile.TemporaryDirectory()))
            return self
        self.server = self.enter_context(self.server or _server(self.kind, self._parent))
        self.disk = self.server.root
        self._starter = self.enter_context(ThreadPoolExecutor(1))
        assert self._starter.submit(ctypes.CDLL(None).unshare, CLONE_FILES).result() == 0
        if self.mode == "reader":
            options = "actimeo=0", "prefetch=off", *["closetimeo=0"] * (self.kind in SMB)
            self.reader = self.enter_context(Reader(self.disk, self.mount(*options)))
        return self

    def hooked(self, path):
        """`path`, on the disk or through a mount, such that `before_call` precedes each use."""
        return self._path_type(path) if self.mode in ("writeback", "offline", "reader") else path

    def before_call(self, path):
        """Have all other `writeback` mounts deliver, and the reader open what there is to read."""
        if self.server is None or self.server.process is None:
            return
        for mount, relay in self._journaling:
            is_free = not (relay and relay.is_interfering) and mount.is_running()
            is_other = not Path(str(path)).is_relative_to(mount.path) and is_mounted(mount.path)
            if is_free and is_other and (mount.status() or {}).get("pending_changes"):
                mount.sync()
        if self.reader and not any(each.is_interfering for each in self._tripwires):
            is_on_disk = Path(str(path)).is_relative_to(self.disk)
            self.reader.close_files() if is_on_disk else self.reader.open_files()

    def start_server(self):
        """Start it again, from a thread that shares none of the descriptors opened since.

        A child closes what it inherits, and closing a file on a mount waits for the server.
        """
        self._starter.submit(self.server.start).result()

    def revive(self):
        """diod sometimes crashes when a connection is reset. Returns its status, if it had."""
        if (status := self.server.process.poll()) is not None:
            self.start_server()
        return status

    def relay(self):
        return self.enter_context(Relay(self.server.port))

    def mount(self, *options, relay=None, **keywords):
        mount = self.enter_context(self.new_mount(*options, relay=relay, **keywords))
        self._mounts.append(mount)
        if self.mode == "notify" and isinstance(relay, Relay | None):
            self._watch(mount)
        return mount

    def new_mount(self, *options, relay=None, env=None, share="share"):
        """A mount that the caller enters."""
        options += (self.mode,) * (self.mode in ("writeback", "notify", "posix", "offline"))
        state = None
        if "offline" in options:
            state = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="state-")))
            places = {"XDG_STATE_HOME": str(state), "XDG_CACHE_HOME": str(state / "caches")}
            env = (env or os.environ) | places
        elif "writeback" in options:
            state = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="state-")))
            env = (env or os.environ) | {"XDG_STATE_HOME": str(state)}
        if self.mode == "diskcache":
            options += ("diskcache",)
            env = (env or os.environ) | {
                "XDG_CACHE_HOME": str(self.caches),
                forked.RACY_SECONDS: "0.02",
            }
        mount = self._mount(options, relay, env, share)
        mount.state, mount.revive_server = state, self.revive
        is_tripwire = hasattr(relay, "trap")
        self._tripwires += [relay] * is_tripwire
        # Behind a plain relay, a check has the link, and so the deliveries, to itself.
        if state and (relay is None or is_tripwire):
            self._journaling.append((mount, relay))
        return mount

    @functools.cached_property
    def caches(self):
        """The `XDG_CACHE_HOME` of its mounts. It is made first, so that it outlasts them."""
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="caches-")))

    def remount_all(self):
        for mount in self._mounts:
            mount.remount()

    def _watch(self, mount):
        """So that changes are acted out while a check goes on."""
        self.callback(stop, spawn([sys.executable, "-Sc", _WATCHER, self.disk, mount.path]))

    def _mount(self, options, relay, env, share):
        port = (relay or self.server).port
        if self.kind not in SMB:
            address = relay and f"tcp!127.0.0.1!{port}"
            return mount_9p(self.server, *options, address=address, env=env)
        if self.kind == "smb1":
            options += ("vers=1.0",)
        host, is_whole = f"//127.0.0.1:{port}", self.mode == "host"
        source = host if is_whole else f"{host}/{share}"
        mount = mount_smb(self.server, *options, source=source, env=env)
        mount.root = mount.path / share if is_whole else mount.path
        return mount

    def folder(self, *options):
        """`disk`, through a new mount."""
        if self.kind == "local":
            return self.disk
        return self.mount(*options).root / getattr(self.server, "subfolder", "")
