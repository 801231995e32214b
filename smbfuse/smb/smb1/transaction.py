"""TRANSACTION and TRANSACTION2, whose replies may come in parts (MS-CIFS 2.2.4.33, 2.2.4.46)."""

import struct
from collections.abc import Sequence

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import section
from smbfuse.smb.smb1.header import Command, Reply, Request, RequestTooLarge, data_offset, strings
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
) -> Request:
    """Without `name`, a TRANSACTION2. `limit` is the most data that the reply may hold."""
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
    return Request(
        Command.TRANSACTION if name else Command.TRANSACTION2, words, body + data, summary
    )


def with_max_data(transaction: Request, limit: int) -> Request:
    """The same transaction, with a MaxDataCount of at most `limit`."""
    words = transaction.words
    most = min(int.from_bytes(words[6:8], "little"), limit)
    return transaction._replace(words=words[:6] + most.to_bytes(2, "little") + words[8:])


class TransactionReply:
    """Collects one reply's parts, which TCP delivers in order."""

    def __init__(self) -> None:
        self.parameters = bytearray()
        self.data = bytearray()

    @parser
    def add(self, reply: Reply) -> bool:
        """Whether that was the last part."""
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
