"""Sending again what a server has refused for now, without doing any part of it twice."""

from collections.abc import Sequence
from typing import Protocol

import trio

from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.header import Command, Reply, SmbRequest
from smbfuse.smb.query_fallbacks import QueryFallbacks
from smbfuse.smb.status import Status

# A cluster fails over, or a channel's last requests have yet to end (MS-SMB2 3.2.5.7, .12, .14).
UNAVAILABLE = frozenset(
    {Status.FILE_NOT_AVAILABLE, Status.SERVER_UNAVAILABLE, Status.SHARE_UNAVAILABLE}
)
# The session needs a new login, or is in the middle of one (MS-SMB2 3.3.5.2.9).
LOGGED_OUT = frozenset({Status.NETWORK_SESSION_EXPIRED, Status.LOGIN_IN_PROGRESS})

_PAUSES = (0.02, 1.0)
_IDEMPOTENT_SETS = frozenset(
    {
        (messages.INFO_FILE, fscc.BASIC),
        (messages.INFO_FILE, fscc.FULL_EA),
        (messages.INFO_SECURITY, 0),
    }
)
_IDEMPOTENT_CONTROLS = frozenset(
    {
        fsctl.GET_REPARSE_POINT, fsctl.SET_REPARSE_POINT, fsctl.SET_SPARSE,
        fsctl.QUERY_ALLOCATED_RANGES, fsctl.REQUEST_RESUME_KEY,
    }
)  # fmt: skip


def _is_for_now(reply: Reply) -> bool:
    if reply.status == Status.DFS_UNAVAILABLE:
        # The namespace is still loading. Of a referral it means that there is none.
        return reply.command == Command.CREATE
    return reply.status in UNAVAILABLE or reply.status in LOGGED_OUT


def find_refused_for_now(replies: Sequence[Reply]) -> int | None:
    """Return the index of the first part that may succeed after a pause or a new login."""
    return next((at for at, each in enumerate(replies) if each.status and _is_for_now(each)), None)


def with_their_cause(replies: Sequence[Reply], refused: int) -> list[Reply]:
    """Windows fails the parts behind one that it refused for now with INVALID_PARAMETER. They get
    that part's status, so that a caller who checks any of them knows to try again."""
    return [
        reply._replace(status=replies[refused].status)
        if index > refused
        and reply.status == Status.INVALID_PARAMETER
        and reply.command != Command.CLOSE
        else reply
        for index, reply in enumerate(replies)
    ]


class Patience:
    """Ever longer pauses, for `seconds` in all."""

    def __init__(self, seconds: float) -> None:
        self._deadline = trio.current_time() + seconds
        self._pause = _PAUSES[0]

    @property
    def has_ended(self) -> bool:
        return trio.current_time() >= self._deadline

    async def pause(self) -> None:
        await trio.sleep_until(min(trio.current_time() + self._pause, self._deadline))
        self._pause = min(2 * self._pause, _PAUSES[1])


def _can_be_redone(request: SmbRequest) -> bool:
    if request.command == Command.SET_INFO:
        return messages.info_class(request) in _IDEMPOTENT_SETS
    if request.command == Command.IOCTL:
        return messages.control_code(request) in _IDEMPOTENT_CONTROLS
    return request.command in (Command.READ, Command.QUERY_INFO)


def can_be_redone(requests: Sequence[SmbRequest], replies: Sequence[Reply]) -> bool:
    """Whether sending all of them again would repeat no effect."""
    pairs = zip(requests, replies, strict=True)
    return all(reply.status or _can_be_redone(request) for request, reply in pairs)


def had_to_wait(replies: Sequence[Reply]) -> int | None:
    """Which part of a compound was failed because it had to wait, as for a lease break.

    Only a CREATE and the last part may wait. Windows and Samba cancel any other, and answer
    INTERNAL_ERROR (MS-SMB2 3.3.5.2.7). A WRITE is left to its sender, who stops chaining writes.
    """
    for index, reply in enumerate(replies[:-1]):
        if reply.status == Status.INTERNAL_ERROR:
            return None if reply.command in (Command.CREATE, Command.WRITE) else index
    return None


def _ends_with_its_handle(request: SmbRequest) -> bool:
    if request.command == Command.CREATE:
        return create.requested_disposition(request) == create.OPEN
    return request.command in (Command.QUERY_DIRECTORY, Command.CLOSE)


class Compound:
    """A request or a compound, through all its sendings.

    After a refusal Windows fails the later parts, and Samba carries them out.
    """

    def __init__(self, requests: Sequence[SmbRequest]) -> None:
        # What has yet to be sent, and the replies to what went before it.
        self.rest = requests
        self.settled: list[Reply] = []
        # Opened by a settled part. Whoever gives up on the rest has to close it.
        self.handle: bytes | None = None

    @property
    def _is_visit(self) -> bool:
        return (self.rest[0].command, self.rest[-1].command) == (Command.CREATE, Command.CLOSE)

    @property
    def changes_by_name(self) -> bool:
        return self._is_visit and any(each.command == Command.SET_INFO for each in self.rest)

    def rewind(self, replies: Sequence[Reply], refused: int) -> bool:
        """Make `rest` hold the part at `refused` again, unless that would repeat an effect."""
        rest, is_visit = self.rest, self._is_visit
        start = 0
        for index, (request, reply) in enumerate(zip(rest, replies, strict=True)):
            is_undone = is_visit and _ends_with_its_handle(request)
            if not (reply.status or is_undone or _can_be_redone(request)):
                start = index + 1
        # A visit's handle is closed by now, even if its own CLOSE failed.
        if start > (0 if is_visit else refused):
            return False
        self.settled += replies[:start]
        self.rest = rest[start:]
        if start and rest[0].command == Command.CREATE:
            self.handle = handle = create.created_handle(replies[0].data)
            self.rest = [messages.with_handle(handle, request) for request in self.rest]
        return True


class Workarounds(Protocol):
    """The other ways to ask that `Session.call` can try on a share. `Tree` explains them."""

    fallbacks: QueryFallbacks

    def adapt(
        self,
        compound: Compound,
        replies: Sequence[Reply],
        sent: Sequence[SmbRequest],
        received: Sequence[Reply],
    ) -> int | None: ...

    async def call_split(self, requests: Sequence[SmbRequest], count: int) -> list[Reply]: ...
