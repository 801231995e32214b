"""Sends Twstat, also to a server that takes "don't touch" for a mode.

plan9port's ramfs stores it, which makes a file append-only and exclusive. So the first wstat
without a mode is checked, and mended if need be; such a server is then always told the present
mode. Others are not, since a mode needs the file's owner, and fsync is a wstat that has none.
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
        """`path` is the file's afterwards, and `fields` are those of `encode_wstat`."""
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
            # To such a server it was a chmod, which only the owner may do.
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
