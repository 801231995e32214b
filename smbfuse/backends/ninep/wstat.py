"""Sends Twstat, even to a server that mistakes "leave the mode alone" for a mode.

A Twstat sets all bits of each field that is to stay as it is. plan9port's ramfs stores that as the
mode, which makes the file append-only and exclusive. So the first Twstat without a mode is checked,
and mended if need be, and such a server is from then on always told the present mode.

Other servers are not told it, because only a file's owner may set a mode, and even a flush is a
Twstat.
"""

import contextlib
import errno
from typing import Any

import trio

import ninep
from ninep.dialects import UNIX
from ninep.fids import Fid
from ninep.messages import T
from ninep.records import DMDIR, NONE32, encode_wstat
from smbfuse.backends.ninep.server import Attached
from smbfuse.vfs.backend import Path


class Wstat:
    def __init__(self) -> None:
        self._needs_mode: bool | None = None
        self._trying = trio.Lock()

    async def send(self, session: Attached, path: Path, fid: Fid, **fields: Any) -> None:
        """Send the `fields` of `encode_wstat`. `path` is the one that the file has afterwards."""
        if self._needs_mode is None and "mode" not in fields:
            async with self._trying:
                if self._needs_mode is None:
                    await self._try(session, path, fid, fields)
                    return
        if self._needs_mode and "mode" not in fields:
            fields["mode"] = (await session.dialect.stat(fid)).plan9_mode
        await _send(session, fid, **fields)

    async def _try(self, session: Attached, path: Path, fid: Fid, fields: dict[str, Any]) -> None:
        mode = (await session.dialect.stat(fid)).plan9_mode
        try:
            await _send(session, fid, **fields)
        except ninep.ServerError as error:
            # To such a server the request was a chmod, which only the owner may do.
            if error.errno != errno.EPERM or not fields:
                raise
            await _send(session, fid, **fields, mode=mode)
            return
        after = None
        with contextlib.suppress(ninep.ServerError):
            after = await session.stat_if_there(fid) or await session.describe(path)
        if after is not None:
            needs_mode = after.plan9_mode | DMDIR == NONE32 and after.plan9_mode != mode
            if needs_mode:
                await _send(session, fid, mode=mode)
            self._needs_mode = needs_mode


async def _send(session: Attached, fid: Fid, **fields: Any) -> None:
    await fid.ask(T.WSTAT, encode_wstat(session.dialect.version == UNIX, **fields))
