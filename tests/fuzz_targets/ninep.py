"""The parsers of the 9P client, and of what users type."""

from ninep import AuthError, ProtocolError, parse_address, records
from ninep.auth.login import parse_offer
from ninep.auth.tickets import REQUEST, Form1, TicketRequest
from ninep.records import string
from smbfuse.cli import credentials, options, sources
from smbfuse.cli.errors import UsageError

_STAT = records.encode_wstat(True, name=b"name", mode=records.DMDEVICE)[2:]


def _wire(parse, *seeds):
    return parse, (ProtocolError,), list(seeds)


def _typed(parse, error, *seeds):
    return (
        lambda data: parse(data.decode(errors="surrogateescape").replace("\0", "")),
        (error,),
        list(seeds),
    )


def _folder(data):
    return [records.parse_stat(each, True) for each in records.split_stats(data)[0]]


TARGETS = {
    "error": _wire(records.parse_error, string(b"'f' does not exist") + bytes(4)),
    "data": _wire(lambda data: records.parse_data(data, 8), b"\3\0\0\0abc"),
    "walk": _wire(records.parse_walk, b"\2\0" + bytes(26)),
    "open": _wire(records.parse_open, bytes(17)),
    "folder": _wire(_folder, _STAT * 2),
    "getattr": _wire(records.parse_getattr, bytes(153)),
    "dirents": _wire(lambda data: list(records.parse_dirents(data)), bytes(22) + string(b"name")),
    "offer": (parse_offer, (AuthError,), [b"v.2 p9sk1@lab dp9ik@lab\0"]),
    "request": (lambda data: TicketRequest.parse(data.ljust(REQUEST.size)), (), [bytes(141)]),
    "ticket": (lambda data: Form1().unseal(65, bytes(32), data.ljust(124)), (), [b"form1 Tc"]),
    "address": _typed(parse_address, ValueError, b"/net/tcp!::1!564", b"[::1]:9"),
    "source": _typed(sources.parse, UsageError, b"smb://d;u:p@[::1]:445/s/f%20", b"\\\\h\\s"),
    "options": _typed(
        lambda text: options.parse("smbfuse", [text]),
        UsageError,
        b'uid=0,pass=a,,b,dom="x",timeo=1',
    ),
    "credentials": (
        lambda data: credentials.parse(credentials.decode(data, "f"), "f"),
        (UsageError,),
        [b"[h]\nuser=a\npass = b\nkey user=a !password='b c'", "user=a".encode("utf-16")],
    ),
}
