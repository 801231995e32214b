"""Lists the snapshots ("previous versions") of a share."""

import trio

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.names import NameMap, local_path
from smbfuse.backends.smb.connection.connect import connect
from smbfuse.smb import create, fsctl, messages
from smbfuse.smb.errors import SmbError, StatusError
from smbfuse.smb.header import to_wire
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, MountError

_NO_SNAPSHOTS = (Status.NOT_SUPPORTED, Status.INVALID_DEVICE_REQUEST)
_SIZE_PROBE = 16


async def list_snapshots(settings: SmbSettings) -> list[str]:
    """Return names such as `@GMT-2024.01.31-12.00.00`, oldest first, or raise `MountError`."""
    where = f"//{settings.host}/{settings.share}"
    async with connect(settings) as tree:
        try:
            with trio.fail_after(settings.link.timeout):
                return sorted(set(await _enumerate(tree, settings)))
        except trio.TooSlowError:
            raise MountError(f"{where} did not list its snapshots in time") from None
        except (SmbError, FsError) as error:
            if isinstance(error, StatusError) and error.status in _NO_SNAPSHOTS:
                return []
            raise MountError(f"cannot list the snapshots of {where}: {error}") from error


async def _enumerate(tree: Tree, settings: SmbSettings) -> list[str]:
    folder = to_wire(NameMap(settings.name_mapping).remote_path(local_path(settings.prefix)))
    name = b"\\\0".join(filter(None, (tree.dfs_root, folder)))
    return await snapshot_names(tree, name)


async def snapshot_names(tree: Tree, name: bytes) -> list[str]:
    """Ask through the folder `name`, which is as a CREATE takes it."""
    opening = create.create(name, create.READ_DATA | create.READ_ATTRIBUTES, create.DIRECTORY_FILE)
    handle = create.parse_create(await tree.ask(opening)).handle

    async def ask(limit: int) -> tuple[int, list[str]]:
        output = await tree.control(fsctl.ENUMERATE_SNAPSHOTS, limit=limit, handle=handle)
        return fsctl.parse_snapshots(output)

    # The first request only learns how much room the names need, and gets none of them.
    try:
        needed, _ = await ask(_SIZE_PROBE)
        return (await ask(needed + 4096))[1]
    finally:
        tree.post(messages.close(handle))
