"""The daemon's handler for `smbfuse info`."""

import contextlib
import errno
import stat

from smbfuse.backends.settings import SmbSettings
from smbfuse.cli.control import Message
from smbfuse.cli.control_server import ControlServer
from smbfuse.vfs.backend import Attr, Backend, FsError, HostDown, Path, path_of
from smbfuse.vfs.filesystem import FileSystem

_KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "folder", stat.S_IFLNK: "symlink"}


class InfoCommand:
    def __init__(
        self, system: FileSystem, live: Backend, smb: SmbSettings | None, server: ControlServer
    ) -> None:
        """`live` is the back end without `snapdir`."""
        self._system, self._live, self._smb = system, live, smb
        server.handlers["info"] = self._info

    async def _info(self, path: str) -> Message:
        stored, backend = await self._system.stored_path(path_of(path)), self._system.backend
        await self._system.await_writes(stored)
        report: Message = {"windows_path": self._windows_path(stored)}
        try:
            attr = await backend.stat(stored)
        except FsError as error:
            if error.code != errno.EACCES:
                raise
            return report | {"rights": [], "problem": error.cause}
        report |= {"type": _KINDS.get(stat.S_IFMT(attr.mode), "special"), "size": attr.size}
        if backend.capabilities.modes:
            report |= {"mode": stat.filemode(attr.mode), "uid": attr.uid, "gid": attr.gid}
        report |= await self._local_state(stored, attr)
        try:
            return report | await backend.details(stored)
        except FsError as error:
            why = "the mount is offline" if isinstance(error, HostDown) else error.cause
            return report | {"problem": f"the server cannot be asked for more: {why}"}

    def _windows_path(self, path: Path) -> str | None:
        from smbfuse.backends.smb.common.names import NameMap, local_path
        from smbfuse.backends.snapdir import VIRTUAL

        if (smb := self._smb) is None:
            return None
        # Windows too takes the name of a snapshot in a path.
        names = (*local_path(smb.prefix), *(name for name in path if name != VIRTUAL))
        with contextlib.suppress(FsError):
            parts = smb.host, smb.share, NameMap(smb.name_mapping).remote_path(names)
            if ":" in smb.host:
                parts = (smb.host.replace(":", "-") + ".ipv6-literal.net", *parts[1:])
            return "\\\\" + "\\".join(filter(None, parts))
        return None

    async def _local_state(self, path: Path, attr: Attr) -> Message:
        """Return whether the file is cached, pinned and pending."""
        from smbfuse.backends.offline.backend import OfflineBackend
        from smbfuse.backends.writeback.front.view import View

        live, is_pinned, is_pending = self._live, False, False
        is_cached = stat.S_ISREG(attr.mode) and await live.has_cached(path, attr)
        if isinstance(live, View):
            node, rest = live.parts.journal.overlay.locate(path)
            pending = live.parts.journal.pending
            is_pending = not rest and any(
                node in (*each.local_lineage(), *each.remote_lineage()) for each in pending
            )
            if isinstance(live, OfflineBackend):
                is_pinned = live.pins.covering(node.server_names() + rest) is not None
        return {"cached": is_cached, "pinned": is_pinned, "pending": is_pending}
