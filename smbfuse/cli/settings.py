"""Turns parsed options into the settings that SMB and 9P mounts have in common.

There is one settings object for each layer: the connection, the disk cache, the journal of
`writeback`, the file system and the kernel. The protocols' own are made in smb_settings.py and
ninep_settings.py.
"""

import json
import os
import pwd
from collections.abc import Callable
from typing import Any, cast

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.link import LinkSettings
from smbfuse.backends.settings import DiskCacheSettings, WritebackSettings
from smbfuse.cli.errors import UsageError
from smbfuse.cli.option_table import CONTEXTS, SMBFS
from smbfuse.cli.options import Options
from smbfuse.fuse.settings import KernelSettings
from smbfuse.vfs.settings import VfsSettings

# When root sets owners or modes, the mount is meant for other users, so they are let in.
_IMPLY_ALLOW_OTHER = ("uid", "gid", "file_mode", "dir_mode", "dfltuid", "access")
# These options choose the tree or the login, beyond the source and the user's name. Mounts that
# differ in them do not share a disk cache.
_SELECT_VIEW = ("ip", "snapshot", "domain", "guest", "cruid", "keytab", "access", "authdom")
# These cache modes of cifs and v9fs map to the nearest of ours.
_CACHE_MODES = {
    "readahead": "strict", "mmap": "strict",
    "fscache": "loose", "ro": "loose", "singleclient": "loose",
}  # fmt: skip


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def link_settings(options: Options) -> LinkSettings:
    usual = LinkSettings()
    return LinkSettings(
        hard=options.get("hard", usual.hard),
        timeout=options.get("timeo", usual.timeout),
        echo_interval=options.get("echo_interval", usual.echo_interval),
        connectivity=Connectivity(works_offline=bool(options.get("offline"))),
    )


def writeback_settings(
    options: Options, source: str, identity: tuple[object, ...], mountpoint: str,
    connectivity: Connectivity | None = None,
) -> WritebackSettings | None:  # fmt: skip
    """Return None if the mount keeps no journal. `identity` is what names its journal."""
    is_read_only = vfs_settings(options).read_only
    if not options.get("writeback") or (is_read_only and not options.get("offline")):
        return None
    if is_read_only:
        # Working offline goes through a journal. This one stays empty, and delivers no other's.
        identity = (*identity, "ro", options.get("snapshot"))
    if options.get("sync"):
        raise UsageError("sync sends each write at once, and writeback none; drop one of them")
    limit = options.get("writeback_limit", WritebackSettings.limit)
    return WritebackSettings(
        source, json.dumps(identity), mountpoint, options.get("writeback_dir"), limit,
        bool(options.get("writeback_force")), vfs_settings(options).file_timeout,
        connectivity or Connectivity(),
    )  # fmt: skip


def disk_cache_settings(
    options: Options, source: str, identity: tuple[object, ...], mountpoint: str,
    warn: Callable[[str], None],
) -> DiskCacheSettings | None:  # fmt: skip
    """Return None if the mount keeps no cache on disk. `identity` is as for a journal."""
    if not options.get("diskcache"):
        return None
    vfs = vfs_settings(options)
    if vfs.cache == "none" or not vfs.file_timeout:
        if options.get("offline"):
            raise UsageError("offline needs a cache, which cache=none and actimeo=0 turn off")
        warn("warning: going on without diskcache, since cache=none or actimeo=0 caches no data")
        return None
    view = [str(options[key]) if key in options else None for key in _SELECT_VIEW]
    # Two mounts that work offline cannot share a replica, and one of them may be read-only.
    view += ["ro"] * bool(options.get("offline") and vfs.read_only)
    return DiskCacheSettings(
        source, json.dumps([identity, view]), mountpoint, options.get("diskcache_dir"),
        options.get("diskcache_limit"), vfs.file_timeout,
    )  # fmt: skip


def admits_others(kind: str, options: Options, is_root: bool) -> bool:
    """Whether the mount gets FUSE's `allow_other`. Root's smbfs always does, to match cifs."""
    is_implied = options.get("noperm") or any(key in options for key in _IMPLY_ALLOW_OTHER)
    return bool(options.get("allow_other") or (is_root and (is_implied or kind == SMBFS)))


def _labels(options: Options, warn: Callable[[str], None]) -> dict[str, str]:
    """Return the SELinux options, unless SELinux is off or we are not root."""
    labels = {name: options[name] for name in CONTEXTS if name in options}
    if not labels or not os.path.exists("/sys/fs/selinux/enforce"):
        return {}
    if os.geteuid() != 0:
        warn(f"warning: going on without {next(iter(labels))}=, which only root can give")
        return {}
    return labels


def kernel_settings(
    kind: str, source: str, mountpoint: str, options: Options, warn: Callable[[str], None] = print
) -> KernelSettings:
    allow_other = admits_others(kind, options, os.geteuid() == 0)
    flags = {flag for flag in ("ro", "noexec") if options.get(flag)}
    access = options.get("access")
    return KernelSettings(
        source=source,
        subtype=kind,
        mountpoint=mountpoint,
        allow_other=allow_other,
        enforce_modes=allow_other and not options.get("noperm"),
        only_uid=access if isinstance(access, int) else None,
        flags=frozenset(flags | {"ro"} if "snapshot" in options else flags),
        notifies=options.get("notify") is not None,
        labels=_labels(options, warn),
    )


def vfs_settings(options: Options) -> VfsSettings:
    usual = VfsSettings(os.getuid(), os.getgid())

    def first(keys: str, default: object) -> Any:
        return next((options[key] for key in keys.split() if key in options), default)

    cache = options.get("cache", usual.cache)
    return VfsSettings(
        uid=first("uid dfltuid", usual.uid),
        gid=first("gid dfltgid", usual.gid),
        force_uid="uid" in options,
        force_gid="gid" in options,
        file_mode=options.get("file_mode", usual.file_mode),
        dir_mode=options.get("dir_mode", usual.dir_mode),
        file_timeout=first("acregmax actimeo", usual.file_timeout),
        dir_timeout=first("acdirmax actimeo", usual.dir_timeout),
        close_timeout=options.get("closetimeo", usual.close_timeout),
        cache=cast(Any, _CACHE_MODES.get(cache, cache)),
        prefetch=options.get("prefetch", usual.prefetch),
        normalize=options.get("normalize", usual.normalize),
        ignore_case="nocase" in options,
        server_inodes=not options.get("noserverino"),
        local_locks=options.get("nobrl", usual.local_locks),
        xattrs=not options.get("noxattr"),
        may_delete="nodelete" not in options,
        block_size=options.get("bsize", usual.block_size),
        write_through=options.get("sync", usual.write_through),
        read_only=bool(options.get("ro")) or "snapshot" in options,
        link_counts=bool(options.get("linkcounts")),
        snapdir=bool(options.get("snapdir")),
        notify=options.get("notify"),
    )
