"""Keeps SMB2 requests within the sizes that servers accept. `Tree.call` applies these rules.

There are two limits. A server drops the whole connection if a message is too large (MS-SMB2
3.3.5.2), so a compound is measured before it is sent, and split if need be. And some servers refuse
a query that asks for more than 64 KiB of output although they announced a higher limit, which can
be learnt only from the refusal.
"""

from collections.abc import Sequence

from smbfuse.smb.header import CREDIT_SIZE, HEADER_SIZE, Command, Reply, SmbRequest
from smbfuse.smb.status import Status

# The amount of output that every server lets a query ask for.
SAFE_QUERY_SIZE = CREDIT_SIZE

# A message may exceed the server's MaxTransactSize by this much.
_BEYOND_MAX_TRANSACT = 256
# A message may be only this large, unless all its commands are in _MAY_BE_LARGE.
_SMALL_MESSAGE = 68 << 10
_MAY_BE_LARGE = frozenset(
    {
        Command.READ, Command.WRITE, Command.IOCTL, Command.QUERY_DIRECTORY,
        Command.CHANGE_NOTIFY, Command.QUERY_INFO, Command.SET_INFO,
    }
)  # fmt: skip
_QUERIES = (Command.QUERY_DIRECTORY, Command.QUERY_INFO)
# What each request adds besides its body: a header, and padding up to the next one.
_PER_PART = HEADER_SIZE + 7
# Room for the header of an encrypted message, and for queries that `QueryFallbacks` adds later.
_MARGIN = 512


def count_fitting(requests: Sequence[SmbRequest], max_transact: int) -> int:
    """Return how many of `requests`, from the first on, fit in one message. It is at least 1."""
    limit, size = max_transact + _BEYOND_MAX_TRANSACT, _MARGIN
    for count, (command, body, _, payload) in enumerate(requests):
        size += _PER_PART + len(body) + len(payload)
        if limit > _SMALL_MESSAGE and command not in _MAY_BE_LARGE:
            limit = _SMALL_MESSAGE
        if size > limit:
            return count or 1
    return len(requests)


def is_large_query(request: SmbRequest) -> bool:
    return request.size > SAFE_QUERY_SIZE and request.command in _QUERIES


def find_oversized_query(requests: Sequence[SmbRequest], replies: Sequence[Reply]) -> int | None:
    """Return the index of a query that seems to have been refused for asking for too much.

    Only the first failure in a compound counts, since the later ones may merely follow from it.
    """
    for index, (request, reply) in enumerate(zip(requests, replies, strict=True)):
        if reply.status:
            is_refused = reply.status == Status.INVALID_PARAMETER and is_large_query(request)
            return index if is_refused else None
    return None
