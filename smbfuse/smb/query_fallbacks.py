"""Replaces queries that a server does not support with simpler ones, unseen by the caller.

Callers always ask for FileAllInformation to get a file's attributes, and for
FileFsFullSizeInformation to get the free space. Some servers refuse those, but have the same facts
in smaller information classes. So each compound for `Tree.call` goes through three steps:

1. `expand` replaces each query that is known to be refused with its fallbacks.
2. `merge` joins their replies into the one reply that the caller expects.
3. `learn` notices a new refusal, after which the compound can be sent again.

With the POSIX extensions, the same mechanism replaces FileAllInformation with their own query. That
reply is not converted, but is marked as a `posix.InfoReply`.
"""

from collections.abc import Sequence

from smbfuse.smb import fscc, messages, posix
from smbfuse.smb.header import HEADER_SIZE, Command, Reply, SmbRequest
from smbfuse.smb.status import Status

# The InfoType and the FileInfoClass of a query.
InfoClass = tuple[int, int]

_ALL, _BASIC, _STANDARD, _INTERNAL = (
    (messages.INFO_FILE, each) for each in (fscc.ALL, fscc.BASIC, fscc.STANDARD, fscc.INTERNAL)
)
_POSIX = (messages.INFO_FILE, posix.INFO_CLASS)
_FULL_SIZE = (messages.INFO_FILESYSTEM, fscc.FS_FULL_SIZE)
_SIZE = (messages.INFO_FILESYSTEM, fscc.FS_SIZE)
# FileAllInformation begins with the three smaller structures, so their outputs can simply be
# concatenated (MS-FSCC 2.4.2).
_FALLBACKS = {_ALL: (_BASIC, _STANDARD, _INTERNAL), _FULL_SIZE: (_SIZE,)}
_LENGTHS = {_BASIC: 40, _STANDARD: 24, _INTERNAL: 8, _SIZE: 24, _FULL_SIZE: 32}
_QUERY_INFO = Command.QUERY_INFO.value
# A reply to a query that is shorter than this may be truncated, and needs a closer look.
_SHORTEST_ANSWER = HEADER_SIZE + 8 + _LENGTHS[_FULL_SIZE]
# The ways in which servers say that they lack a class. INVALID_PARAMETER is among them because that
# is what a file system answers (MS-FSCC 2.4).
_REFUSALS = frozenset(
    {
        Status.NOT_SUPPORTED, Status.NOT_IMPLEMENTED, Status.INVALID_INFO_CLASS,
        Status.INVALID_LEVEL, Status.INVALID_DEVICE_REQUEST, Status.INVALID_PARAMETER,
    }
)  # fmt: skip


def _asked(request: SmbRequest) -> InfoClass | None:
    return messages.info_class(request) if request.command == Command.QUERY_INFO else None


def _has_failed(reply: Reply) -> bool:
    return reply.status not in (0, Status.BUFFER_OVERFLOW)


def _is_truncated_size(reply: Reply) -> bool:
    """Detect impacket's answer to FileFsFullSizeInformation: success, with only four bytes."""
    return not reply.status and len(messages.parse_query(reply.data)) < _LENGTHS[_FULL_SIZE]


def are_complete(replies: Sequence[Reply]) -> bool:
    """A quick test that all replies succeeded in full, so that nothing more needs checking."""
    for reply in replies:
        if reply.status or (reply.command == _QUERY_INFO and len(reply.data) < _SHORTEST_ANSWER):
            return False
    return True


class QueryFallbacks:
    """Remembers which queries one share refuses, and rewrites compounds to avoid them."""

    def __init__(self, has_posix: bool = False) -> None:
        self._in_use: dict[InfoClass | None, tuple[InfoClass, ...]] = {}
        if has_posix:
            self._in_use[_ALL] = (_POSIX,)
        self._has_returned_an_id = False

    def expand(self, requests: Sequence[SmbRequest]) -> Sequence[SmbRequest]:
        """Return the requests to send in place of `requests`."""
        if not self._in_use:
            return requests
        expanded = []
        for request in requests:
            classes = self._in_use.get(_asked(request), ())
            expanded += [messages.asking_for(request, number) for _, number in classes] or [request]
        return expanded

    def learn(
        self, requests: Sequence[SmbRequest], sent: Sequence[SmbRequest], replies: Sequence[Reply]
    ) -> int | None:
        """Look for a refused query in the `replies` to `sent`, the expansion of `requests`.

        If there is one with a fallback, `expand` uses that from now on, and the query's index in
        `requests` is returned.
        """
        for request, reply in zip(sent, replies, strict=True):
            asked = _asked(request)
            is_refused = reply.status in _REFUSALS or (
                asked == _FULL_SIZE and _is_truncated_size(reply)
            )
            if is_refused and asked in _FALLBACKS:
                self._in_use.setdefault(asked, _FALLBACKS[asked])
                return [_asked(each) for each in requests].index(asked)
            # Stop asking for file ids only if the share has never returned one. Otherwise a single
            # odd file would cost all the others their ids.
            if is_refused and asked == _INTERNAL and not self._has_returned_an_id:
                self._in_use[_ALL] = (_BASIC, _STANDARD)
                return [_asked(each) for each in requests].index(_ALL)
            if _has_failed(reply):
                # The later parts may have failed only because this one did, so they prove nothing.
                break
            self._has_returned_an_id |= asked == _INTERNAL
        return None

    @staticmethod
    def merge(
        requests: Sequence[SmbRequest], sent: Sequence[SmbRequest], replies: list[Reply]
    ) -> list[Reply]:
        """Return one reply for each of `requests`, given the replies to their expansion `sent`."""
        if sent is requests:
            return replies
        merged, at = [], 0
        for request in requests:
            if sent[at] is request:
                merged.append(replies[at])
                at += 1
                continue
            if _asked(sent[at]) == _POSIX:
                merged.append(posix.InfoReply(*replies[at]))
                at += 1
                continue
            parts = {}
            for each in _FALLBACKS[messages.info_class(request)]:
                if at < len(sent) and _asked(sent[at]) == each:
                    parts[each] = replies[at]
                    at += 1
            merged.append(_joined(parts))
        return merged


def _joined(parts: dict[InfoClass, Reply]) -> Reply:
    """Build the reply to the original query from its fallbacks', or return the first failure."""
    outputs = []
    for each, reply in parts.items():
        if reply.status:
            return reply
        # If a part is too short then so is the whole, which the caller's parser will report.
        outputs.append(bytes(messages.parse_query(reply.data)[: _LENGTHS[each]]))
    output = b"".join(outputs)
    if _SIZE in parts:
        # The smaller class has only the space available to this user. Repeat that field as the
        # volume's total free space.
        output = output[:16] + output[8:]
    elif _INTERNAL not in parts:
        # A file id of 0 means that it is unknown.
        output += bytes(_LENGTHS[_INTERNAL])
    return messages.with_output(reply, output)
