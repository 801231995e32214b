"""SMB1's three kinds of transaction (MS-CIFS 2.2.4.33, 2.2.4.46, 2.2.4.62). It does no I/O.

A transaction is an envelope for a further command, with a block of parameters and a block of data
in each direction. TRANSACTION2 carries listings and attributes, and TRANSACTION carries calls to a
named pipe. NT_TRANSACT carries security descriptors and file system controls. Our requests always
fit one message, but a reply may be split over several.
"""

import struct
from collections.abc import Sequence

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import section
from smbfuse.smb.smb1.header import (
    Command,
    Reply,
    RequestTooLarge,
    SmbRequest,
    data_offset,
    strings,
)
from smbfuse.smb.status import Status

_REQUEST = struct.Struct("<HHHH10xHHHHBx")
_REPLY = struct.Struct("<HH2x6H")
_NT_REQUEST = struct.Struct("<B2x8IBH")
_NT_REPLY = struct.Struct("<3x8I")
_NT_IOCTL, _NT_SET_SECURITY, _NT_QUERY_SECURITY = 2, 3, 6
_MAX_NT_DATA = 0xFFFF
_MAX_PARAMETERS = 16


def request(
    name: str | None,
    setup: Sequence[int],
    parameters: bytes,
    data: bytes = b"",
    *,
    limit: int,
    unicode: bool = True,
    summary: str = "",
) -> SmbRequest:
    """Make a TRANSACTION for the pipe `name`, or a TRANSACTION2 if that is None.

    `setup` holds the subcommand, and `limit` is the most data that the reply may hold.
    """
    if len(parameters) + len(data) > 0xFF00:
        raise RequestTooLarge
    start = data_offset(_REQUEST.size + 2 * len(setup))
    body = strings(start, name or "", unicode=unicode)
    body += bytes(-(start + len(body)) % 4)
    parameters_at = start + len(body)
    body += parameters + bytes(-len(parameters) % 4 if data else 0)
    words = _REQUEST.pack(
        len(parameters), len(data), _MAX_PARAMETERS, limit,
        len(parameters), parameters_at, len(data), start + len(body), len(setup),
    ) + struct.pack(f"<{len(setup)}H", *setup)  # fmt: skip
    return SmbRequest(
        Command.TRANSACTION if name else Command.TRANSACTION2, words, body + data, summary
    )


def _nt_request(function: int, setup: bytes, parameters: bytes, data: bytes = b"") -> SmbRequest:
    start = data_offset(_NT_REQUEST.size + len(setup))
    padding = bytes(-start % 4)
    parameters_at = start + len(padding)
    words = _NT_REQUEST.pack(
        len(setup) // 2, len(parameters), len(data), _MAX_PARAMETERS, _MAX_NT_DATA,
        len(parameters), parameters_at, len(data), parameters_at + len(parameters),
        len(setup) // 2, function,
    )  # fmt: skip
    return SmbRequest(Command.NT_TRANSACT, words + setup, padding + parameters + data)


def query_security(fid: int, parts: int) -> SmbRequest:
    return _nt_request(_NT_QUERY_SECURITY, b"", struct.pack("<H2xI", fid, parts))


def set_security(fid: int, parts: int, descriptor: bytes) -> SmbRequest:
    return _nt_request(_NT_SET_SECURITY, b"", struct.pack("<H2xI", fid, parts), descriptor)


def control(fid: int, code: int) -> SmbRequest:
    """Make a file system control (FSCTL) that has no input."""
    return _nt_request(_NT_IOCTL, struct.pack("<IHBx", code, fid, 1), b"")


def with_max_data(transaction: SmbRequest, limit: int) -> SmbRequest:
    """Return the same transaction, with a MaxDataCount of at most `limit`."""
    words = transaction.words
    most = min(int.from_bytes(words[6:8], "little"), limit)
    return transaction._replace(words=words[:6] + most.to_bytes(2, "little") + words[8:])


class TransactionReply:
    """Joins the messages of one reply into its `parameters` and `data`.

    The protocol gives each part a position, but TCP keeps their order, so any other is an error.
    """

    def __init__(self) -> None:
        self.parameters = bytearray()
        self.data = bytearray()

    @parser
    def add(self, reply: Reply) -> bool:
        """Add one message, and return whether the reply is complete. An error completes it."""
        if reply.status and (reply.status != Status.BUFFER_OVERFLOW or not reply.words):
            return True
        layout = _NT_REPLY if reply.command == Command.NT_TRANSACT else _REPLY
        all_parameters, all_data, *fields = layout.unpack_from(reply.words)
        if max(all_parameters, all_data) > _MAX_NT_DATA:
            raise ProtocolError("a transaction that is longer than was asked for")
        for whole, (count, offset, place) in (self.parameters, fields[:3]), (self.data, fields[3:]):
            if count and place != len(whole):
                raise ProtocolError("the parts of a transaction out of order")
            whole += section(reply.message, offset, count) if count else b""
        if len(self.parameters) > all_parameters or len(self.data) > all_data:
            raise ProtocolError("a transaction that is longer than it says")
        done = (len(self.parameters), len(self.data)) == (all_parameters, all_data)
        if not (done or fields[0] or fields[3]):
            raise ProtocolError("an empty part of a transaction")
        return done
