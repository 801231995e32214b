"""The names under which mount(8) and umount(8) look for us, and the command behind each."""

from smbfuse.cli.option_table import NINEP, SMB, SMBFS

# For a type `fuse.NAME` without a helper, mount.fuse3 runs the command NAME.
HELPERS = {
    f"mount.{SMBFS}": SMB,
    f"mount.fuse.{SMBFS}": SMB,
    f"mount.{SMB}": SMB,
    f"mount.{NINEP}": NINEP,
    **{f"umount.fuse.{kind}": SMB for kind in (SMBFS, SMB, NINEP)},
}
