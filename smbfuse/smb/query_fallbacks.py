"""Plainer queries in place of those that a server refuses, with replies as if it had not.

Under the POSIX extensions their own query stands in for FileAllInformation.
"""

from collections.abc import Sequence

from smbfuse.smb import fscc, messages, posix
from smbfuse.smb.header import HEADER_SIZE, Command, Reply, Request
from smbfuse.smb.status import Status

InfoClass = tuple[int, int]

_ALL, _BASIC, _STANDARD, _INTERNAL = (
    (messages.INFO_FILE, each) for each in (fscc.ALL, fscc.BASIC, fscc.STANDARD, fscc.INTERNAL)
)
_POSIX = (messages.INFO_FILE, posix.INFO_CLASS)
_FULL_SIZE = (messages.INFO_FILESYSTEM, fscc.FS_FULL_SIZE)
_SIZE = (messages.INFO_FILESYSTEM, fscc.FS_SIZE)
# FileAllInformation begins with these three, one after another (MS-FSCC 2.4.2).
_FALLBACKS = {_ALL: (_BASIC, _STANDARD, _INTERNAL), _FULL_SIZE: (_SIZE,)}
_LENGTHS = {_BASIC: 40, _STANDARD: 24, _INTERNAL: 8, _SIZE: 24, _FULL_SIZE: 32}
_QUERY_INFO = Command.QUERY_INFO.value
# A header, the reply's own fields, and more than a stub.
_SHORTEST_ANSWER = HEADER_SIZE + 8 + _LENGTHS[_FULL_SIZE]
# The last is what a file system says of a class that it lacks (MS-FSCC 2.4).
_REFUSALS = frozenset(
    {
        Status.NOT_SUPPORTED, Status.NOT_IMPLEMENTED, Status.INVALID_INFO_CLASS,
        Status.INVALID_LEVEL, Status.INVALID_DEVICE_REQUEST, Status.INVALID_PARAMETER,
    }
)  # fmt: skip


def _asked(request: Request) -> InfoClass | None:
    return messages.info_class(request) if request.command == Command.QUERY_INFO else None


def _has_failed(reply: Reply) -> bool:
    return reply.status not in (0, Status.BUFFER_OVERFLOW)


def _is_truncated_size(reply: Reply) -> bool:
    """impacket agrees to FileFsFullSizeInformation, and sends four bytes of it."""
    return not reply.status and len(messages.parse_query(reply.data)) < _LENGTHS[_FULL_SIZE]


def are_complete(replies: Sequence[Reply]) -> bool:
    """True only if there is nothing to learn from them, as there nearly never is."""
    for reply in replies:
        if reply.status or (reply.command == _QUERY_INFO and len(reply.data) < _SHORTEST_ANSWER):
            return False
    return True


class QueryFallbacks:
    """What one share has been seen to refuse."""

    def __init__(self, has_posix: bool = False) -> None:
        self._in_use: dict[InfoClass | None, tuple[InfoClass, ...]] = {}
        if has_posix:
            self._in_use[_ALL] = (_POSIX,)
        self._has_returned_an_id = False

    def expand(self, requests: Sequence[Request]) -> Sequence[Request]:
        if not self._in_use:
            return requests
        expanded = []
        for request in requests:
            classes = self._in_use.get(_asked(request), ())
            expanded += [messages.asking_for(request, number) for _, number in classes] or [request]
        return expanded

    def learn(
        self, requests: Sequence[Request], sent: Sequence[Request], replies: Sequence[Reply]
    ) -> int | None:
        """Which of `requests` was refused, if `expand` now has another way to ask it."""
        for request, reply in zip(sent, replies, strict=True):
            asked = _asked(request)
            is_refused = reply.status in _REFUSALS or (
                asked == _FULL_SIZE and _is_truncated_size(reply)
            )
            if is_refused and asked in _FALLBACKS:
                self._in_use.setdefault(asked, _FALLBACKS[asked])
                return [_asked(each) for each in requests].index(asked)
            # One odd file must not cost all the others their ids.
            if is_refused and asked == _INTERNAL and not self._has_returned_an_id:
                self._in_use[_ALL] = (_BASIC, _STANDARD)
                return [_asked(each) for each in requests].index(_ALL)
            if _has_failed(reply):
                # Later parts may have failed only for this one's sake.
                break
            self._has_returned_an_id |= asked == _INTERNAL
        return None

    @staticmethod
    def merge(
        requests: Sequence[Request], sent: Sequence[Request], replies: list[Reply]
    ) -> list[Reply]:
        """One reply for each of `requests`, which `expand` had turned into `sent`."""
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
    outputs = []
    for each, reply in parts.items():
        if reply.status:
            return reply
        # A part that is too short leaves the whole so, which its parser reports.
        outputs.append(bytes(messages.parse_query(reply.data)[: _LENGTHS[each]]))
    output = b"".join(outputs)
    if _SIZE in parts:
        # The space that is free for the caller has to stand for the space that is free at all.
        output = output[:16] + output[8:]
    elif _INTERNAL not in parts:
        output += bytes(_LENGTHS[_INTERNAL])
    return messages.with_output(reply, output)
