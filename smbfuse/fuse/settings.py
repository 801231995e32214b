"""The mount options that the kernel and the FUSE layer act on."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class KernelSettings:
    # The source exactly as the user wrote it, apart from any password. `mount -a` compares it with
    # the line in fstab to see whether that is already mounted.
    source: str
    # The mount's type is `fuse.` and this name: `smbfs`, `smbfuse` or `9pmount`.
    subtype: str
    mountpoint: str
    allow_other: bool = False
    # Have the kernel check each caller against the modes (FUSE's `default_permissions`).
    enforce_modes: bool = False
    # With `access=USER`, only this user may get in, besides the mount's owner and root.
    only_uid: int | None = None
    # These may be `ro` and `noexec`. A mount is always `nosuid` and `nodev`.
    flags: frozenset[str] = frozenset()
    # The option `notify` was given.
    notifies: bool = False
    # The daemon of an earlier mount on this place has died.
    replaces_dead_mount: bool = False
    # The SELinux options, such as `context=`, by name.
    labels: Mapping[str, str] = field(default_factory=dict)
