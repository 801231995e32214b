"""`smbfuse browse`: lists what can be mounted, without mounting anything.

With no host it lists the servers and workgroups on the local network. With `//host` it lists that
server's shares, and with `--snapshots` the previous versions of one share.
"""

import functools
import json
import sys
from argparse import Namespace
from collections.abc import Sequence

import trio

from smbfuse.backends.settings import SmbSettings
from smbfuse.cli import options, sources
from smbfuse.cli.arguments import subcommand_parser
from smbfuse.cli.errors import OK, complain, printable
from smbfuse.cli.option_table import SMB
from smbfuse.cli.smb_settings import smb_settings

_DEFAULT_WORKGROUP = "WORKGROUP"


def run(given: Namespace) -> int:
    warn = functools.partial(complain, SMB)
    source, chosen = sources.parse(given.source), options.parse(SMB, given.options, warn=warn)
    settings = smb_settings(source, chosen, warn, browsing=True)
    parser = subcommand_parser(SMB, "browse")
    if given.snapshots and not settings.share:
        parser.error("--snapshots needs //host/share")
    if given.snapshots and settings.smb1:
        parser.error("--snapshots does not work with vers=1.0")
    if given.elect and settings.host:
        parser.error("--elect takes no host")
    if given.snapshots:
        output = trio.run(_snapshots, settings, given.json)
    elif settings.host:
        output = trio.run(_shares, settings, given.json)
    else:
        output = trio.run(_neighborhood, settings, given.json, given.elect)
    if output:
        # A server's names may hold characters that the terminal's encoding lacks.
        encoding = sys.stdout.encoding
        print(output.encode(encoding, "backslashreplace").decode(encoding))
    return OK


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Lay rows out in columns, with any control characters from a server escaped."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [min(max(map(len, column)), 40) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


async def _neighborhood(settings: SmbSettings, as_json: bool, elect: bool) -> str:
    from smbfuse.discovery.neighborhood import open_neighborhood

    async with open_neighborhood(settings.wins) as neighborhood:
        if elect:
            await neighborhood.browser.call_election(settings.login.domain or _DEFAULT_WORKGROUP)
        await neighborhood.survey()
    servers, workgroups = neighborhood.table.servers(), neighborhood.table.workgroups()
    if as_json:
        listing = {
            "workgroups": [workgroup._asdict() for workgroup in workgroups],
            "servers": [server._asdict() for server in servers],
        }
        return json.dumps(listing, indent=2)
    if not servers and not workgroups:
        return "No server answered. If you know one, try `smbfuse browse //host`."
    rows = [("Server", "Workgroup", "Address", "Found by", "Comment")]
    for name, workgroup, comment, addresses, port, found_by in servers:
        address = "".join(addresses[:1]) + (f" port {port}" if port else "")
        rows.append((name, workgroup, address, ",".join(found_by), comment))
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
