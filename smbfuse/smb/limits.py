"""How large a message may be. A server drops the connection for a larger one (MS-SMB2 3.3.5.2)."""

from collections.abc import Sequence

from smbfuse.smb.header import CREDIT_SIZE, HEADER_SIZE, Command, Reply, Request
from smbfuse.smb.status import Status

# Every server takes a query for this much output.
SAFE_QUERY_SIZE = CREDIT_SIZE

_BEYOND_MAX_TRANSACT = 256
# The limit for a message that holds any command but these.
_SMALL_MESSAGE = 68 << 10
_MAY_BE_LARGE = frozenset(
    {
        Command.READ, Command.WRITE, Command.IOCTL, Command.QUERY_DIRECTORY,
        Command.CHANGE_NOTIFY, Command.QUERY_INFO, Command.SET_INFO,
    }
)  # fmt: skip
_QUERIES = (Command.QUERY_DIRECTORY, Command.QUERY_INFO)
# A header, and the padding up to the next one.
_PER_PART = HEADER_SIZE + 7
# For the header of an encrypted message, and for queries that `QueryFallbacks` adds.
_MARGIN = 512


def count_fitting(requests: Sequence[Request], max_transact: int) -> int:
    """How many of the first `requests` fit in one compound. The first always counts as fitting."""
    limit, size = max_transact + _BEYOND_MAX_TRANSACT, _MARGIN
    for count, (command, body, _, payload) in enumerate(requests):
        size += _PER_PART + len(body) + len(payload)
        if limit > _SMALL_MESSAGE and command not in _MAY_BE_LARGE:
            limit = _SMALL_MESSAGE
        if size > limit:
            return count or 1
    return len(requests)


def is_large_query(request: Request) -> bool:
    return request.size > SAFE_QUERY_SIZE and request.command in _QUERIES


def find_oversized_query(requests: Sequence[Request], replies: Sequence[Reply]) -> int | None:
    """Which query asked for more than some filers allow, whatever their MaxTransactSize says."""
    for index, (request, reply) in enumerate(zip(requests, replies, strict=True)):
        if reply.status:
            is_refused = reply.status == Status.INVALID_PARAMETER and is_large_query(request)
            return index if is_refused else None
    return None
