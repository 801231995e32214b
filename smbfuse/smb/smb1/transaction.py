"""SMB1's TRANSACTION and TRANSACTION2 messages (MS-CIFS 2.2.4.33, 2.2.4.46). It does no I/O.

A transaction is an envelope for a further command, with a block of parameters and a block of data
in each direction. TRANSACTION2 carries listings and attributes, and TRANSACTION carries calls to a
named pipe. Our requests always fit one message, but a reply may be split over several.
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
        all_parameters, all_data, *fields = _REPLY.unpack_from(reply.words)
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
