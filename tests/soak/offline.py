"""The soak of `offline`: that of `writeback`, while the link comes and goes and a colleague works.

Both sides also edit a few shared files in the same folder. Each edit adds a line of its own to what
the editor has read, so every line that was acknowledged has to be in some file at the end, and each
conflict copy has to begin with a whole version. The colleague works while our link is down, since a
change within one round trip of ours is a known window.

Two limits that docs/reference/offline.md states are expected, and counted. Both follow an outage in
the middle of a flush: a file is no longer cached whole, or on SMB1 a discarded one stays behind.
"""

import errno
import itertools
import os
import time

from tests.soak.writeback import Soak, soak_writeback, tree
from tests.support.processes import wait_until

SHARED = ("shared0", "shared1", "shared2")
EDITS = ("in place", "in place", "truncate", "rename", "append", "remove")
# Few faults meet a write in flight. More uncached files than this mean that the replica loses data.
MOST_UNCACHED = 3


def edit(path, how, line):
    """Returns the lines that the editor has knowingly removed, and the version that it has made."""
    try:
        old = path.read_bytes()
    except FileNotFoundError:
        old, how = b"", "rename"
    if how == "remove":
        path.unlink()
        return {*old.splitlines(keepends=True), line}, b""
    if how == "rename":
        (new := path.with_name(f"{path.name}.{line.decode()[:12]}.tmp")).write_bytes(old + line)
        new.rename(path)
        return set(), old + line
    flags = {"in place": 0, "truncate": os.O_TRUNC, "append": os.O_APPEND}[how]
    descriptor = os.open(path, os.O_WRONLY | flags)
    try:
        os.pwrite(descriptor, *((old + line, 0) if how == "truncate" else (line, len(old))))
    finally:
        os.close(descriptor)
    return set(), old + line


class OfflineSoak(Soak):
    options = ("offline",)
    faults = {"cut": 10, "back": 8, "kill": 5, "reset": 2, "by choice": 1, "silence": 0.5}  # noqa: RUF012

    def tree(self, folder):
        """The shared files are not even read, since a delivery may be taking one of them away."""
        return tree(folder, ("shared", *self.leftovers))

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.colleague = self.site.mount("actimeo=0", "nobrl")
        self.lines, self.versions = set(), {b""}
        self.numbers = itertools.count()
        self.is_cut = False
        self.uncached = set()
        self.leftovers = ("smbfuse-old-2-", "smbfuse-deleted-2-") * (self.site.kind == "smb1")
        os.listdir(self.mount.path)

    def strike(self, fault, pause, chance):
        time.sleep(pause)
        if fault == "kill":
            self.mount.process.kill()
        elif fault == "by choice":
            self.mount.ask("offline")
        elif fault == "back":
            self.relay.resume()
            self.mount.ask("online")
        else:
            {"cut": self.relay.cut, "reset": self.relay.reset, "silence": self.silence}[fault]()
        if fault not in ("kill", "reset"):
            self.is_cut = fault != "back"

    def silence(self):
        self.relay.lose_replies()
        time.sleep(0.3)
        self.relay.black_hole()
        wait_until(lambda: self.mount.status()["offline"], "the mount to go offline")
        self.relay.cut()

    def is_known_limit(self, step, result):
        call, _, _, slot, *_ = step
        if result != errno.EHOSTDOWN or call not in ("write", "resize"):
            return False
        self.uncached.add(os.fstat(self.model.files[slot]).st_ino)
        self.counts["uncached files"] = len(self.uncached)
        return len(self.uncached) <= MOST_UNCACHED

    def edit_shared(self, who, top):
        for _ in range(self.chance.randrange(4)):
            line = f"{who}{next(self.numbers):06} ".encode().ljust(
                self.chance.choice([20, 9000]), b"."
            )
            name, how = self.chance.choice(SHARED), self.chance.choice(EDITS)
            self.steps.append((who, name, how, line[:12], self.is_cut))
            self.lines.add(line := line + b"\n")
            removed, version = edit(top / name, how, line)
            self.lines -= removed
            self.versions.add(version)
            self.counts[f"edits of {who}"] += 1

    def endure(self, fault, striker):
        if fault == "back":
            self.strike(fault, 0, None)
        yield from super().endure(fault, striker)
        wait_until(lambda: self.mount.status()["offline"] == self.is_cut, "the link", seconds=30)
        if self.is_cut:
            self.edit_shared("theirs", self.colleague.path)
        else:
            # A read from before the delivery would be older than the write that follows it.
            yield from self.delivered()
            self.read_shared()
        self.edit_shared("ours..", self.mount.path)

    def read_shared(self):
        """So that they can be read in the next spell."""
        self.mount.ask("unsettled", path="")
        for path in self.mount.path.glob("shared?"):
            path.read_bytes()

    def delivered(self):
        """The shared files may have conflicts, and no others."""
        said = self.mount.sync()
        for prefix in self.leftovers:
            for path in list(self.site.disk.rglob(f"{prefix}*")):
                self.counts["left behind"] += 1
                left = self.mount.path / path.relative_to(self.site.disk)
                left.rmdir() if path.is_dir() else left.unlink(missing_ok=True)
                said += self.mount.sync()
        self.counts["conflicts"] += len(said)
        return [
            each for each in said if not (each.startswith("shared") and "another client" in each)
        ]

    def check(self):
        self.strike("back", 0, None)
        yield from super().check()
        self.read_shared()
        files = {path.name: path.read_bytes() for path in self.site.disk.glob("shared*")}
        kept = {line for data in files.values() for line in data.splitlines(keepends=True)}
        yield from (f"the write {line[:12]} is lost" for line in self.lines - kept)
        for name, data in files.items():
            if "(conflict" in name and data not in self.versions:
                yield f"{name} is no version that anybody has made"


def soak_offline(kind, faults, seed, say=print):
    return soak_writeback(kind, faults, seed, say, OfflineSoak)
