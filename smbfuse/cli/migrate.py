"""`smbfuse migrate`: moves an fstab's lines from the kernel's cifs and 9p clients to ours.

It prints the change as a diff, and applies it only with `--write`. A mistake in fstab can stop a
machine from booting, so each line is first checked with the same parsers as a real mount, and one
that would not work stays as it is, with the reason. In a line that moves, only the type changes,
and a 9P line gains `_netdev`.
"""

import ipaddress
import itertools
import os
import re
import shlex
import sys
from argparse import Namespace

from smbfuse.cli import fstab, options, sources
from smbfuse.cli.atomic_write import replace, write_like
from smbfuse.cli.errors import OK, UsageError, complain, printable
from smbfuse.cli.fstab import FstabLine
from smbfuse.cli.ninep_settings import addresses
from smbfuse.cli.option_table import NINEP, SMB, SMBFS
from smbfuse.cli.passwords import masked
from smbfuse.cli.settings import admits_others
from smbfuse.cli.smb_settings import Warn, check_compatible

_NEW_TYPES = {"cifs": SMBFS, "smb3": SMBFS, "9p": NINEP}
_NEEDED_TO_START = ("/", "/usr", "/etc")
_MAX_SIZE = 16 << 20


def run(arguments: Namespace) -> int:
    path = arguments.fstab
    old = _read(path)
    lines = fstab.lines(old)
    results = [_migrated(path, line) for line in lines]
    changes = [(line, new) for line, new in zip(lines, results, strict=True) if new != line.raw]
    if not changes:
        complain(SMB, f"{path} has no line to move")
        return OK
    _print_diff(path, changes)
    for kind in sorted({_NEW_TYPES[line.kind] for line, _ in changes}):
        if not os.path.exists(f"/sbin/mount.{kind}"):
            complain(SMB, f"warning: the type {kind} needs: sudo smbfuse install-helpers")
    if arguments.write:
        backup = _write(path, old, b"".join(results))
        complain(SMB, f"wrote {path}, and kept the old one as {backup}")
        complain(SMB, "run systemctl daemon-reload, then unmount and mount each line again")
    else:
        # Like all remarks, this goes to standard error, so that the diff can be piped to patch.
        complain(SMB, f"nothing was written; to apply this, run: {_write_command(path)}")
    return OK


def _write_command(path: str) -> str:
    # --write makes its backup and the new file in the folder of the old one.
    may_write = os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)
    command = "smbfuse migrate --write" + ("" if path == fstab.DEFAULT else f" {shlex.quote(path)}")
    return command if may_write else f"sudo {command}"


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_SIZE + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_SIZE or b"\0" in data:
        raise UsageError(f"{path} is no fstab: it is not plain text, or too large")
    return data


def _migrated(path: str, line: FstabLine) -> bytes:
    """Return the line as it should be, which is unchanged if it cannot or need not move."""

    def say(text: str) -> None:
        complain(SMB, f"{path}, line {line.number}: {text}")

    if (kind := _NEW_TYPES.get(line.kind)) is None:
        return line.raw
    remarks: list[str] = []
    try:
        _check(kind, line, remarks.append)
    except UsageError as reason:
        say(f"stays, since {reason}")
        return line.raw
    for remark in remarks:
        say(remark)
    return _with_new_type(kind, line)


def _check(kind: str, line: FstabLine, say: Warn) -> None:
    """Raise `UsageError` if the line cannot move, and `say` what will differ if it does."""
    if not all(re.fullmatch(r"-?[0-9]+", each) for each in line.numbers):
        raise UsageError("it has too many fields; write a space as \\040")
    target = os.path.normpath("/" + line.target.lstrip("/"))
    if target in _NEEDED_TO_START or line.has("x-initrd.mount"):
        raise UsageError(f"{line.target} is needed before a daemon can start")
    chosen = options.parse(kind, [line.option_text], warn=say)
    if kind == SMBFS:
        if not sources.parse(line.source).share:
            raise UsageError("it names no share")
        check_compatible(chosen)
    else:
        _check_tcp(line, chosen)
        if not admits_others(kind, chosen, is_root=True):
            say("only root will get in; add access=user to let other users in, as v9fs does")
    if any(line.has(flag) for flag in ("user", "users", "owner", "group")):
        say(f"a user who mounts it must own {line.target}, and no other gets in then")


def _check_tcp(line: FstabLine, chosen: options.Options) -> None:
    if chosen.get("trans") == "unix":
        raise UsageError("it is not TCP; the type 9pmount serves trans=unix too, if you change it")
    if "trans" not in chosen:
        try:
            ipaddress.ip_address(line.source)
        except ValueError:
            raise UsageError("without trans=tcp or an address, it is a virtio mount") from None
    addresses(line.source, chosen)


def _with_new_type(kind: str, line: FstabLine) -> bytes:
    raw, (start, end) = line.raw, line.spans[2]
    # systemd does not know that the type 9pmount needs the network.
    if kind == NINEP and not line.has("_netdev"):
        has_options = len(line.spans) > 3
        at = line.spans[3][1] if has_options else end
        if has_options and raw[at - 1 : at] == b",":
            # The options end with a comma. Adding another would double it, which could make it part
            # of a password, so `_netdev` goes at the front.
            at = line.spans[3][0]
            raw = raw[:at] + b"_netdev," + raw[at:]
        else:
            raw = raw[:at] + (b",_netdev" if has_options else b" _netdev") + raw[at:]
    return raw[:start] + kind.encode() + raw[end:]


def _print_diff(path: str, changes: list[tuple[FstabLine, bytes]]) -> None:
    """Print a unified diff, without context lines, since those could hold other passwords.

    On a terminal, passwords are masked. Elsewhere the lines are exact, so that patch can apply
    them.
    """
    name = os.fsencode(path if path.isprintable() else "fstab")
    rows = [b"--- " + name + b"\n", b"+++ " + name + b"\n"]
    for line, new in changes:
        rows.append(f"@@ -{line.number} +{line.number} @@\n".encode())
        for row in (b"-" + line.raw, b"+" + new):
            rows += (
                [row] if row.endswith(b"\n") else [row + b"\n", b"\\ No newline at end of file\n"]
            )
    if sys.stdout.isatty():
        rows = [_for_terminal(row) for row in rows]
    sys.stdout.buffer.write(b"".join(rows))
    sys.stdout.flush()


def _for_terminal(row: bytes) -> bytes:
    text = os.fsdecode(row).rstrip("\r\n")
    return os.fsencode(re.sub(r"[^ \t]+", lambda word: printable(masked(word[0])), text) + "\n")


def _write(path: str, old: bytes, new: bytes) -> str:
    """Back the file up, replace it unless it has changed meanwhile, and return the backup."""
    if not os.path.isfile(path):
        raise UsageError(f"cannot write {path}: it is not a regular file")
    backup = None
    try:
        backup = _back_up(os.path.realpath(path), old)
        if _read(path) != old:
            os.unlink(backup)
            raise UsageError(f"{path} has been changed meanwhile; try again")
        replace(path, new)
    except OSError as error:
        if backup is not None and _read(path) == old:
            os.unlink(backup)
        advice = "; run it with sudo" * isinstance(error, PermissionError)
        raise UsageError(f"cannot write {path}: {error.strerror}{advice}") from None
    return backup


def _back_up(path: str, data: bytes) -> str:
    names = (f"{path}.bak{number or ''}" for number in itertools.count())
    backup = next(name for name in names if not os.path.lexists(name))
    descriptor = os.open(backup, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        write_like(path, descriptor, data)
    except BaseException:
        os.unlink(backup)
        raise
    return backup
