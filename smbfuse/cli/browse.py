"""`smbfuse browse`: the neighborhood, a server's shares, or a share's snapshots."""

import argparse
import json
import sys
from collections.abc import Sequence
from typing import NoReturn

import trio

from smbfuse.backends.settings import SmbSettings
from smbfuse.vfs.backend import MountError

_USAGE, _FAILED = 1, 32
_DEFAULT_WORKGROUP = "WORKGROUP"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_USAGE, f"{self.prog}: {_escaped(message)}; see --help\n")


def _parser() -> _Parser:
    parser = _Parser(
        prog="smbfuse browse",
        description="List workgroups and servers, or the shares of //host.",
        allow_abbrev=False,
    )
    parser.add_argument("source", nargs="?", default="//", metavar="//host[/share]")
    parser.add_argument(
        "-o", dest="options", action="append", default=[], help="as for a mount: the login, wins="
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--snapshots", action="store_true", help="list a share's old versions")
    parser.add_argument(
        "--elect", action="store_true", help="call one master browser election in workgroup="
    )
    return parser


def run(arguments: list[str]) -> int:
    """A bad source or option raises what it does for a mount."""
    from smbfuse.cli.main import browse_settings

    parser = _parser()
    given = parser.parse_args(arguments)
    settings = browse_settings(given.source, given.options)
    if given.snapshots and not settings.share:
        parser.error("--snapshots needs //host/share")
    if given.snapshots and settings.smb1:
        parser.error("--snapshots does not work with vers=1.0")
    if given.elect and settings.host:
        parser.error("--elect takes no host")
    try:
        if given.snapshots:
            output = trio.run(_snapshots, settings, given.json)
        elif settings.host:
            output = trio.run(_shares, settings, given.json)
        else:
            output = trio.run(_neighborhood, settings, given.json, given.elect)
    except MountError as error:
        print(f"smbfuse: {_escaped(str(error))}", file=sys.stderr)
        return _FAILED
    if output:
        encoding = sys.stdout.encoding
        print(output.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _escaped(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the heading."""
    cells = [[_escaped(cell) for cell in row] for row in rows]
    widths = [min(max(map(len, column)), 40) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


async def _neighborhood(settings: SmbSettings, as_json: bool, elect: bool) -> str:
    from smbfuse.discovery.neighborhood import open_neighborhood

    async with open_neighborhood(settings.wins) as neighborhood:
        if elect:
            await neighborhood.browser.call_election(settings.login.domain or _DEFAULT_WORKGROUP)
        await neighborhood.survey()
    servers, workgroups = neighborhood.directory.servers(), neighborhood.directory.workgroups()
    if as_json:
        listing = {
            "workgroups": [workgroup._asdict() for workgroup in workgroups],
            "servers": [server._asdict() for server in servers],
        }
        return json.dumps(listing, indent=2)
    if not servers and not workgroups:
        return "No server answered. If you know one, try `smbfuse browse //host`."
    rows = [("Server", "Workgroup", "Address", "Found by", "Comment")]
    for name, workgroup, comment, addresses, port, sources in servers:
        address = "".join(addresses[:1]) + (f" port {port}" if port else "")
        rows.append((name, workgroup, address, ",".join(sources), comment))
    tables: list[Sequence[Sequence[str]]] = [rows, [("Workgroup", "Master"), *workgroups]]
    return "\n\n".join(_table(table) for table in tables if len(table) > 1)


async def _shares(settings: SmbSettings, as_json: bool) -> str:
    from smbfuse.backends.browse.shares import list_shares

    rows = [(share.name, share.kind, share.comment) for share in await list_shares(settings)]
    if as_json:
        shares = [{"name": name, "type": kind, "comment": comment} for name, kind, comment in rows]
        return json.dumps({"host": settings.host, "shares": shares}, indent=2)
    return _table([("Share", "Type", "Comment"), *rows])


async def _snapshots(settings: SmbSettings, as_json: bool) -> str:
    from smbfuse.backends.smb import list_snapshots

    names = await list_snapshots(settings)
    return json.dumps({"snapshots": names}, indent=2) if as_json else "\n".join(names)
