"""Completes the tree of the Debian package. scripts/package runs it.

    assemble.py ROOT LIBRARIES

The Python code and its dependencies are already in ROOT/usr/lib/smbfuse. This adds the commands,
the links for mount(8), the man pages, the manual and the control files. LIBRARIES names the
packages of the shared libraries that the code needs, for the `Depends` field.
"""

import gzip
import hashlib
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from smbfuse.cli import manual
from smbfuse.cli.install_helpers import HELPERS

PROJECT = Path(__file__).parents[1]
LIBRARY = "/usr/lib/smbfuse"
COMMANDS = {"smbfuse": "smbfuse", "9pmount": "ninepmount"}

# Root runs these scripts for fstab lines. -I and -S keep the environment, and the modules of other
# packages, from affecting them.
LAUNCHER = f"""#!/usr/bin/python3 -IBS
import sys

sys.path.append("{LIBRARY}")
{{}}
"""
UPDATEDB = """from pathlib import Path

from smbfuse.cli import updatedb

try:
    getattr(updatedb, sys.argv[1])(Path("/var/lib/smbfuse/updatedb.json"))
except (OSError, ValueError) as error:
    print(f"smbfuse: warning: cannot change {updatedb.CONFIGURATION}: {error}", file=sys.stderr)"""
POSTINST = f"""#!/bin/sh
set -e
case $1 in configure | triggered) {LIBRARY}/updatedb prune ;; esac
"""
PRERM = f"""#!/bin/sh
set -e
[ "$1" != remove ] || {LIBRARY}/updatedb forget
"""
CONTROL = """Package: smbfuse
Version: {version}
Architecture: {architecture}
Maintainer: smbfuse developers <root@localhost>
Installed-Size: {size}
Depends: python3 (>= 3.{minor}), python3 (<< 3.{next_minor}), fuse3, {libraries}
Suggests: krb5-user, munge
Section: otherosfs
Priority: optional
Description: mount SMB shares and 9P file servers without root
 The commands smbfuse and 9pmount, and the fstab types smbfs, which stands in
 for cifs, and 9pmount.
"""


def write(path: Path, content: str | bytes, mode: int = 0o644) -> None:
    data = content.encode() if isinstance(content, str) else content
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)
    path.chmod(mode)


def add_commands(usr: Path) -> None:
    for name, function in COMMANDS.items():
        code = f"from smbfuse.cli.main import {function}\n\nsys.exit({function}())"
        write(usr / "bin" / name, LAUNCHER.format(code), 0o755)
        write(usr / f"share/man/man1/{name}.1.gz", manual.man_page(name))
        write(usr / "share/bash-completion/completions" / name, manual.completion(name))
    (usr / "sbin").mkdir()
    for name, command in HELPERS.items():
        (usr / "sbin" / name).symlink_to(f"../bin/{command}")
    write(usr / "share/man/man8/mount.smbfs.8.gz", manual.HELPER_PAGE)
    write(usr / "lib/smbfuse/updatedb", LAUNCHER.format(UPDATEDB), 0o755)


def add_manual(usr: Path) -> None:
    pages = [each for each in (PROJECT / "docs").rglob("*") if each.is_file()]
    for page in (PROJECT / "README.md", *pages):
        write(usr / "share/doc/smbfuse" / page.relative_to(PROJECT), page.read_bytes())
    carried = metadata.distributions(path=[str(usr / "lib/smbfuse")])
    names = sorted(f" {each.name} {each.version}\n" for each in carried)
    heading = f"This package carries these. Their licences are in {LIBRARY}/*.dist-info.\n\n"
    write(usr / "share/doc/smbfuse/copyright", heading + "".join(names))


def add_control(root: Path, libraries: str) -> None:
    files = sorted(each for each in root.rglob("*") if each.is_file() and not each.is_symlink())
    sums = (f"{hashlib.md5(f.read_bytes()).hexdigest()}  {f.relative_to(root)}\n" for f in files)
    write(root / "DEBIAN/md5sums", "".join(sums))
    release = platform.freedesktop_os_release().get("VERSION_ID", "99")
    control = CONTROL.format(
        version=f"{metadata.version('smbfuse')}-1+deb{release}",
        architecture=subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip(),
        size=sum(each.stat().st_size for each in files) // 1024,
        minor=sys.version_info.minor,
        next_minor=sys.version_info.minor + 1,
        libraries=libraries,
    )
    write(root / "DEBIAN/control", control)
    write(root / "DEBIAN/postinst", POSTINST, 0o755)
    write(root / "DEBIAN/prerm", PRERM, 0o755)
    # If plocate is installed later, this trigger runs postinst again to edit its configuration.
    write(root / "DEBIAN/triggers", "interest-noawait /etc/updatedb.conf\n")
    (root / "var/lib/smbfuse").mkdir(parents=True)


if __name__ == "__main__":
    top = Path(sys.argv[1])
    add_commands(top / "usr")
    add_manual(top / "usr")
    add_control(top, sys.argv[2])
