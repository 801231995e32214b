"""A user's login on an SMB2 server, over one connection or several (MS-SMB2 3.2.4.1.7, 3.2.4.2.3).

The login yields the keys, and this module decides whether the result is safe enough: a session is
always signed or encrypted unless it is a guest's, and a login with a password is not allowed to
become a guest's unless the options say so.

With SMB 3's multichannel, further connections (*channels*) can be bound to the session. Open files
belong to the session, so they survive as long as any channel does. `Session.call` deals with what
can be mended within the session, such as a lost channel or an expired login. If the session itself
is lost it raises `ConnectionLost`, and making a new one is up to the caller.
"""

import dataclasses
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio

from smbfuse.smb import handshake, messages
from smbfuse.smb.auth import Authenticator
from smbfuse.smb.connection import Connection
from smbfuse.smb.crypto import Sealer, Signer
from smbfuse.smb.errors import ConnectionLost, GuestRefused, SecurityError, SmbError
from smbfuse.smb.exchange import Exchange, Route
from smbfuse.smb.header import CREDIT_SIZE, FLAG_REPLAY, FLAG_SIGNED, Command, Reply, SmbRequest
from smbfuse.smb.negotiate import CAP_MULTI_CHANNEL, CAP_PERSISTENT_HANDLES, Offer, Terms
from smbfuse.smb.query_fallbacks import QueryFallbacks, are_complete
from smbfuse.smb.resending import (
    LOGGED_OUT,
    UNAVAILABLE,
    Compound,
    Patience,
    Workarounds,
    find_refused_for_now,
    had_to_wait,
    with_their_cause,
)
from smbfuse.smb.status import Status, status_name
from smbfuse.smb.times import nt_time

_SESSION_GONE = LOGGED_OUT | {Status.USER_SESSION_DELETED, Status.NETWORK_NAME_DELETED}
# The commands that may be sent again on another channel without the caller's permission.
_REPEATABLE = frozenset(
    {Command.READ, Command.WRITE, Command.FLUSH, Command.QUERY_INFO, Command.CLOSE, Command.ECHO}
)
_MAX_CHANNELS_LOST = 40
_MAX_RENEWALS = 3


@dataclass(frozen=True)
class SessionOptions:
    host: str
    # Makes a new authenticator for each login: the first, a renewal, or a further channel's.
    authenticator: Callable[[], Authenticator]
    offer: Offer = field(default_factory=Offer)
    allow_guest: bool = False
    seal: bool = False
    # The id of a session that we have lost. The server drops it, with its locks, at this login.
    previous_id: int = 0
    # For how many seconds a request is sent again while the server is not ready for it.
    patience: float = 30.0


class Session:
    """One login. Call `negotiate` and then `log_in`, before anything else.

    The caller opens each `Connection`, and runs it in a task of its own.
    """

    terms: Terms

    def __init__(self, connection: Connection, options: SessionOptions) -> None:
        self.options = options
        self.id = 0
        self.is_guest = False
        # Whether we dropped a live session that the server may still be keeping.
        self.may_linger = False
        self.signer: Signer | None = None
        self.sealer: Sealer | None = None
        self.route = Route()
        self.round_trip = 0.0
        self.on_lease_break: Callable[[messages.Break], None] = lambda _: None
        self._channels: list[Connection] = []
        self._retired_exchanges = 0
        self._preauth = b""
        self._clock_offset = 0
        self._renewing = trio.Lock()
        self._renewals = 0
        self._adopt(connection)

    async def negotiate(self) -> None:
        began = trio.current_time()
        self.terms, self._preauth = await handshake.negotiate_terms(
            self._channels[0], self.options.offer, self.options.host
        )
        self.round_trip = trio.current_time() - began
        now = self.terms.system_time or nt_time(time.time_ns())
        self._clock_offset = now - int(trio.current_time() * 1e7)
        if self.options.seal and not self.terms.cipher:
            raise SecurityError("the server cannot encrypt, which needs SMB 3 (drop seal)")

    async def log_in(self) -> None:
        options, terms, connection = self.options, self.terms, self._channels[0]
        reply, flags, key, preauth = await handshake.log_in(
            connection, options.offer, options.authenticator(), self._preauth,
            previous=options.previous_id,
        )  # fmt: skip
        self.id = connection.session_id
        encrypt = options.seal or bool(flags & messages.SESSION_ENCRYPT_DATA)
        if key is None or flags & (messages.SESSION_IS_GUEST | messages.SESSION_IS_NULL):
            self.is_guest = True
            if key is not None and not options.allow_guest:
                raise GuestRefused("the server made this login a guest")
            if encrypt or options.offer.require_signing:
                raise SecurityError("a guest can neither sign nor encrypt (log in as a user)")
            return
        self.signer = Signer.derive(terms.dialect, terms.signing, key, preauth)
        if terms.dialect >= 0x0311 or reply.flags & FLAG_SIGNED:
            self.signer.verify(reply)
        if terms.cipher:
            self.sealer = Sealer(terms.dialect, terms.cipher, key, preauth, self.id)
        elif encrypt:
            raise SecurityError("the server demands encryption, but agreed to no cipher")
        connection.signer, connection.sealer = self.signer, self.sealer
        self.route = Route(encrypt=encrypt)

    async def bind(self, connection: Connection) -> None:
        """Log in on a new connection, and add it to this session as a further channel."""
        options, ours = self.options, self.terms
        offer = dataclasses.replace(
            options.offer,
            ciphers=(ours.cipher,) if ours.cipher else options.offer.ciphers,
            signing=(ours.signing,),
        )
        terms, preauth = await handshake.negotiate_terms(connection, offer, options.host)
        if terms._replace(system_time=0) != ours._replace(system_time=0):
            raise SecurityError("another server, or other terms, than on the first channel")
        # The request to bind is signed with the session's key. The channel then gets its own.
        connection.session_id, connection.signer = self.id, self.signer
        reply, flags, key, preauth = await handshake.log_in(
            connection, offer, options.authenticator(), preauth, binding=True
        )
        if key is None or flags & messages.SESSION_IS_GUEST:
            raise GuestRefused("the server made this channel a guest's")
        connection.signer = Signer.derive(terms.dialect, terms.signing, key, preauth)
        connection.signer.verify(reply)
        connection.sealer = self.sealer
        if not self.channels:
            raise ConnectionLost("the session ended meanwhile")
        connection.channel_sequence = self._channels[0].channel_sequence
        self._adopt(connection)

    def _adopt(self, connection: Connection) -> None:
        connection.on_lease_break = lambda notice: self.on_lease_break(notice)
        self._channels.append(connection)

    @property
    def channels(self) -> list[Connection]:
        """The connections that still work."""
        self.pick()
        return [channel for channel in self._channels if channel.failure is None]

    @property
    def has_sequential_id(self) -> bool:
        """Whether the server numbers its sessions from the bottom, which is how we detect ksmbd.

        ksmbd gives a session the lowest free number, where other servers give a random one.
        """
        return self.id < 1 << 16

    @property
    def exchanges(self) -> int:
        return self._retired_exchanges + sum(channel.exchanges for channel in self._channels)

    @property
    def last_heard(self) -> float:
        return max(channel.transport.last_heard for channel in self._channels)

    @property
    def sockets(self) -> list[socket.socket]:
        return [each for channel in self._channels for each in channel.transport.sockets]

    def server_time(self, moment: float | None = None) -> int:
        """Estimate the server's NT time at `moment` on trio's clock, which defaults to now."""
        return self._clock_offset + int((trio.current_time() if moment is None else moment) * 1e7)

    def pick(self, size: int = 0) -> Connection:
        """Choose the channel for a request with `size` bytes of payload, and forget dead ones.

        Small requests all take the first channel, and large ones the least loaded. If none is
        alive, a dead one is returned, on which the request fails with `ConnectionLost`.
        """
        channels = self._channels
        if len(channels) == 1:
            return channels[0]
        for dead in [channel for channel in channels if channel.failure is not None]:
            if len(channels) > 1:
                channels.remove(dead)
                self._retired_exchanges += dead.exchanges
                # A new sequence number prevents this race:
                # 1. A write is held up on a channel, which we then give up for dead.
                # 2. We repeat it on another channel, and then write newer data there.
                # 3. The first copy arrives after all, and would overwrite that data.
                # The server refuses it, because it carries the old number.
                for channel in channels:
                    channel.channel_sequence = (channel.channel_sequence + 1) & 0xFFFF
        if size < CREDIT_SIZE:
            return channels[0]
        return min(channels, key=lambda channel: (channel.load, channel.exchanges))

    async def call(
        self,
        requests: Sequence[SmbRequest],
        route: Route,
        workarounds: Workarounds | None = None,
        *,
        repeatable: bool = False,
        no_wait: bool = False,
        urgent: bool = False,
    ) -> list[Reply]:
        """Send a request or a compound, and return its replies for the caller to check.

        This is the library's only retry loop. It sends the unfinished part again in four cases, as
        far as that repeats no effect (resending.py):

        - Its channel died and another lives. This needs plain I/O, or the flag `repeatable`.
        - The login had expired, and we have renewed it.
        - The server was temporarily unavailable, as during a failover, and we have paused.
        - The server refused the form of a part, and the share's `workarounds` know another.

        With `no_wait`, a CREATE fails rather than wait on the server, and there are no pauses. An
        `urgent` request goes ahead of those that are waiting for credits.
        """
        compound, patience, plain_route = Compound(requests), None, route
        channels_lost = logouts = 0
        try:
            while True:
                rest = compound.rest
                sent = workarounds.fallbacks.expand(rest) if workarounds else rest
                channel, renewals = self.pick(sent[0].size), self._renewals
                exchange = Exchange(sent, route)
                exchange.no_wait = no_wait
                try:
                    received = await channel.finish(channel.start(exchange, urgent))
                except ConnectionLost:
                    harmless = repeatable or all(part.command in _REPEATABLE for part in sent)
                    channels_lost += 1
                    if not harmless or not self.channels or channels_lost > _MAX_CHANNELS_LOST:
                        raise
                    route = route._replace(flags=route.flags | FLAG_REPLAY)
                    continue
                if sent is rest and are_complete(received):
                    return compound.settled + received
                replies = QueryFallbacks.merge(rest, sent, received)
                if (refused := find_refused_for_now(replies)) is not None:
                    replies = with_their_cause(replies, refused)
                    if replies[refused].status not in LOGGED_OUT:
                        patience = patience or Patience(self.options.patience)
                        # During a pause, another client could put a different file under the name.
                        # Only the caller can check that, so it gets the refusal.
                        may_pause = not (no_wait or compound.changes_by_name or patience.has_ended)
                        if may_pause and compound.rewind(replies, refused):
                            await patience.pause()
                            if self._knows_replays:
                                route = route._replace(flags=route.flags | FLAG_REPLAY)
                            continue
                    elif (logouts := logouts + 1) <= _MAX_RENEWALS:
                        can_go_on = compound.rewind(replies, refused)
                        await self._renew(channel, renewals)
                        if can_go_on:
                            continue
                        break
                self._check_alive(replies)
                if workarounds is None:
                    break
                waiting = None if no_wait else had_to_wait(replies)
                if waiting is not None and compound.rewind(replies, waiting):
                    # Only the last part of a message may wait, so the first message ends with it.
                    count = len(compound.rest) - (len(replies) - waiting - 1)
                    replies = await workarounds.call_split(compound.rest, count)
                    break
                refused = workarounds.adapt(compound, replies, sent, received)
                if refused is None or not compound.rewind(replies, refused):
                    break
                # What is sent next is a different request, and so no replay.
                route = plain_route
        except BaseException:
            if compound.handle:
                self.pick().post(messages.close(compound.handle), route)
            raise
        return compound.settled + replies

    def send(self, request: SmbRequest, route: Route, on_end: Callable[[bool], None]) -> bool:
        """Send a request once, without a task to wait for it. Return False if no channel works.

        `on_end` gets True if the server has dealt with the request, even by refusing it for good.
        False means that it has to be sent again through `call`.
        """

        def ended(exchange: Exchange) -> None:
            status = 0 if exchange.failure else exchange.replies[0].status
            on_end(not (exchange.failure or status in UNAVAILABLE or status in _SESSION_GONE))

        channel, exchange = self.pick(), Exchange((request,), route)
        if channel.start(exchange).failure:
            return False
        exchange.on_end = ended
        return True

    @property
    def _knows_replays(self) -> bool:
        """Whether the server understands FLAG_REPLAY, which marks a request as a repeat."""
        either = CAP_MULTI_CHANNEL | CAP_PERSISTENT_HANDLES
        return self.terms.dialect >= 0x0300 and bool(self.terms.capabilities & either)

    def _check_alive(self, replies: Sequence[Reply]) -> None:
        """Abort, and raise `ConnectionLost`, if a reply says that the session or share is gone."""
        for reply in replies:
            if reply.status in _SESSION_GONE:
                reason = f"the server ended the session ({status_name(reply.status)})"
                self.abort(reason)
                raise ConnectionLost(reason)

    async def _renew(self, channel: Connection, renewals: int) -> None:
        """Log in again within the session, which keeps its keys, handles and locks.

        All requests in flight learn of an expiry together. `renewals` is the count from when the
        caller sent its request, so that only the first of them logs in.
        """
        async with self._renewing:
            if renewals != self._renewals:
                return
            try:
                await handshake.log_in(
                    channel, self.options.offer, self.options.authenticator(),
                    encrypt=self.route.encrypt,
                )  # fmt: skip
            except SmbError as error:
                self.abort(f"the session expired: {error}")
                raise ConnectionLost(f"the session expired: {error}") from error
            except trio.Cancelled:
                self.abort("the renewal of the session was interrupted")
                raise
            self._renewals += 1

    async def ping(self) -> None:
        """Send an ECHO on every channel. Wait for the first channel's, and time its round trip."""
        began = trio.current_time()
        for channel in self.channels[1:]:
            channel.post(messages.ECHO, self.route)
        channel = self.pick()
        try:
            await channel.finish(channel.start(Exchange((messages.ECHO,), self.route), urgent=True))
        except ConnectionLost:
            if not self.channels:
                raise
        else:
            self.round_trip = trio.current_time() - began

    async def wait_broken(self) -> str:
        """Wait until the last channel has ended, and return the reason."""
        while (channel := self.pick()).failure is None:
            await channel.ended.wait()
        return channel.failure

    def abort_unannounced(self, reason: str) -> None:
        """Abort, and note in `may_linger` that the server may not learn of it."""
        self.may_linger |= bool(self.channels)
        self.abort(reason)

    def abort(self, reason: str) -> None:
        for channel in self._channels:
            channel.abort(reason)
