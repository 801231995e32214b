"""Keeps a session with one server alive, and runs requests on it until they get an answer.

`Link.run` is a task that connects, sends keep-alives, and reconnects with growing pauses.
`Link.call` is the retry loop that every request passes through. It runs a request again in three
cases: its connection broke, the server was not ready for it, or it lost a race with another client.
A `soft` mount gives up with EIO once the server has been away for `timeout` seconds, and a `hard`
mount waits for ever. A mount that works offline gives up with `HostDown` as soon as the
link `is_down`.

A request that may be run again must be safe to run again. That is its own job, for which see
replay.py.
"""

import contextlib
import errno
import functools
import logging
import math
import random
import re
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import trio

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.liveness import LONGEST_SILENCE, LinkSession, Watchdog
from smbfuse.backends.recovery.password_source import PasswordSource
from smbfuse.backends.recovery.poison import PoisonRequestDetector
from smbfuse.backends.recovery.scopes import GATE, SESSION_PIN
from smbfuse.vfs.backend import FsError, HostDown, MountError
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 5.0
# Once one request has waited out a whole timeout, later ones fail after this many seconds. The
# kernel repeats failed lookups and reads, and each would otherwise wait in full again.
_OUTAGE_GRACE = 2.0
# A server that answers keep-alives gets this many times `timeout` for one request, because a lease
# break alone can take 35 s.
_SLOW_REPLY_FACTOR = 4
# A gap of this many ticks between two looks at the clock means that this process was stopped.
_STOPPED_TICKS = 3
# A connection that breaks this soon after a request was sent may have been broken by it.
_PROMPT_BREAK_SECONDS = 1.0
# The pauses between the attempts of a request that the server is not ready for.
_FIRST_RESEND_PAUSE, _LONGEST_RESEND_PAUSE = 0.02, 1.0
_MAX_LOST_RACES = 32
_NEW_PASSWORD = "there is a new password, in its file or (on SMB) from `smbfuse login`"
_PORT_ADVICE = re.compile(r"; [^;]*\bcheck [^;]*\bport\b[^;]*")


@dataclass(frozen=True)
class LinkSettings:
    hard: bool = False
    timeout: float = 30.0
    echo_interval: float = 60.0
    # False if the first connection is the only one there can be, as with an inherited descriptor.
    reconnects: bool = True
    connectivity: Connectivity = field(default_factory=Connectivity, compare=False, repr=False)


class LoginRejected(MountError):
    """The server refused the credentials. Trying them again could lock the account."""


class Unreachable(MountError):
    """The server does not answer, which may pass."""


class LostRace(FsError):
    """A request raises this if another client's rename overtook it before it had any effect.

    `Link.call` runs it again at once, and lets the error through only if that keeps happening.
    """

    def __init__(self) -> None:
        super().__init__(errno.ESTALE)


class _Backoff:
    """Spaces out the attempts of one request that the server is not ready for."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._pause = _FIRST_RESEND_PAUSE

    async def pause(self) -> None:
        await trio.sleep_until(min(trio.current_time() + self._pause, self.deadline))
        self._pause = min(2 * self._pause, _LONGEST_RESEND_PAUSE)


S = TypeVar("S", bound=LinkSession)
T = TypeVar("T")


class Link(Generic[S]):
    """Owns the current session, and replaces it when it breaks.

    `connect` resolves, dials and logs in, or raises `MountError`. Leaving its context logs off,
    briefly and shielded, if the session still works. `broken` are the exceptions with which a
    request says that its session is gone. `is_transient` picks out the refusals that are worth
    sending again after a pause, as during the failover of a cluster. After a rejected login, a
    change in `passwords` allows another.
    """

    def __init__(
        self,
        name: str,
        settings: LinkSettings,
        connect: Callable[[], AbstractAsyncContextManager[S]],
        broken: tuple[type[Exception], ...],
        on_reconnect: Callable[[], None],
        is_transient: Callable[[Exception], bool] = lambda _: False,
        passwords: PasswordSource | None = None,
    ) -> None:
        self._passwords = passwords
        self._name = name
        self._settings = settings
        self._connect = connect
        self._broken = broken
        self._expected: tuple[type[Exception], ...] = (MountError, *broken)
        self._on_reconnect = on_reconnect
        self._is_transient = is_transient
        self._changed = trio.Event()
        self._wanted = trio.Event()
        self._calls = 0
        # When each request under way was sent, oldest first. The keep-alive task checks them all,
        # because a cancel scope for each would cost more than the request itself.
        self._sent_at: dict[object, float] = {}
        self._slow = settings.timeout * _SLOW_REPLY_FACTOR
        self._busy_since = 0.0
        self._outage_expired = False
        # The version of the password with which the login was rejected.
        self._rejected: int | None = None
        self._tick = min(settings.timeout / 8, 1.0)
        self._looked_at = trio.current_time()
        self._woke_at = -math.inf
        self._connectivity = settings.connectivity
        # This covers the present attempt to reconnect, and the pause after it.
        self._attempt = trio.CancelScope()
        self._network_changed = Signal()
        # Without a session, the server counts as out of reach from this time on.
        self._down_at = math.inf
        self.is_down = False
        self.session: S | None = None
        self.reconnects = 0
        self.last_error: str | None = None

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Keep the link up. Start this with `nursery.start`, which raises if the first
        try fails."""
        with contextlib.ExitStack() as membership:
            async with self._connect() as session:
                self._looked_at = trio.current_time()
                self._publish(session)
                membership.enter_context(self._connectivity.including(self))
                task_status.started()
                await self._watch(session)
            if not self._settings.reconnects:
                await trio.sleep_forever()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch_clock)
                await self._keep_reconnecting()
                nursery.cancel_scope.cancel()

    @property
    def is_busy(self) -> bool:
        return self.session is not None and bool(self._calls)

    def hang_up(self, reason: str) -> None:
        if self.session is None:
            self._attempt.cancel()
            self._publish(None)
        elif self._settings.reconnects:
            self.session.abort(reason)
            self._publish(None)

    def network_changed(self) -> None:
        if self.session is None:
            self._attempt.cancel()
        self._network_changed.notify()

    def _note_down(self) -> None:
        if self.session is None and not self.is_down:
            self.is_down = True
            self._publish(None)

    def _awake_since(self) -> float:
        """Return when this process last woke from being stopped, as in a laptop's sleep.

        Deadlines count from then, since the time before says nothing about the server.
        """
        now = trio.current_time()
        if now - self._looked_at > _STOPPED_TICKS * self._tick:
            self._woke_at = now
        self._looked_at = now
        return self._woke_at

    async def _watch_clock(self) -> None:
        while True:
            self._awake_since()
            if self.session is None and trio.current_time() >= self._down_at:
                self._down_at = math.inf
                self._note_down()
            await trio.sleep_until(min(trio.current_time() + self._tick, self._down_at))

    async def _keep_reconnecting(self) -> None:
        pause = _FIRST_PAUSE
        while self._rejected is None or self._passwords is not None:
            if self._rejected is not None and self._passwords is not None:
                await self._passwords.await_change(self._rejected)
                self._rejected = None
            if self._connectivity.is_paused:
                self._note_down()
                await self._connectivity.await_unpaused()
            began, before = trio.current_time(), self.reconnects
            with trio.CancelScope() as self._attempt:
                await self._reconnect()
                if self.reconnects == before:
                    self._note_down()
                else:
                    # A server that takes the login and then hangs up must not be hammered.
                    pause = _FIRST_PAUSE if trio.current_time() - began > pause else min(pause, 1.0)
                await self._back_off(pause)
            is_redial = self._attempt.cancelled_caught
            pause = _FIRST_PAUSE if is_redial else min(pause * 2, _LONGEST_PAUSE)

    async def await_session(self) -> None:
        if self.session is None:
            await self.call(lambda _: trio.lowlevel.checkpoint())

    async def call(self, request: Callable[[S], Awaitable[T]], *, patient: bool = False) -> T:
        """Run `request` on the current session, and again whenever that is called for.

        A request that must not be applied twice has to notice that it is being run again. A
        `patient` one, such as a wait for a lock, may take any time while the server answers
        keep-alives.
        """
        began = trio.current_time()
        if not self._calls:
            self._busy_since = began
        self._calls += 1
        deadline = math.inf
        ticket = object()
        poison: PoisonRequestDetector | None = None
        backoff: _Backoff | None = None
        lost_races = 0
        try:
            while True:
                session = self.session
                if poison is not None and poison.steady_seconds:
                    session = await self._steady_session(deadline, poison.steady_seconds)
                    began = trio.current_time()
                elif session is None:
                    deadline = min(deadline, self._deadline_from(trio.current_time()))
                    session = await self._next_session(deadline)
                    began = trio.current_time()
                pin = SESSION_PIN.get()
                first = pin.sessions.setdefault(self, session) if pin else session
                if first is not session and pin and not pin.is_over:
                    raise FsError(errno.EIO, "the connection broke between a check and its change")
                if (gate := GATE.get()) is not None and not gate.is_open:
                    await gate.check()
                    continue
                if not (patient or self._settings.hard):
                    self._sent_at[ticket] = began
                try:
                    return await request(session)
                except self._broken as error:
                    # The keep-alive task has dropped the connection because of this very request.
                    if self._is_overdue(self._sent_at.pop(ticket, math.inf)):
                        raise FsError(errno.EIO, f"{self._name} never answered a request") from None
                    if self.session is session:
                        session.abort(str(error))
                        self._publish(None)
                    poison = poison or PoisonRequestDetector(self._settings.hard)
                    if getattr(error, "is_own_doing", False):
                        poison.add_own()
                    elif not patient and trio.current_time() - began <= _PROMPT_BREAK_SECONDS:
                        poison.add_prompt(is_alone=self._calls == 1)
                    if poison.is_proven:
                        text = f"a request keeps breaking the connection to {self._name}: {error}"
                        raise FsError(errno.EIO, text) from None
                    # The request has waited on a working link, so this outage is a new one.
                    if patient and session.last_heard - began > self._settings.timeout:
                        deadline = math.inf
                    deadline = min(deadline, self._deadline_from(max(began, session.last_heard)))
                    backoff = None
                except LostRace:
                    lost_races += 1
                    if lost_races == _MAX_LOST_RACES:
                        raise
                    self._sent_at.pop(ticket, None)
                except Exception as error:
                    if not self._is_transient(error):
                        raise
                    limit = math.inf if self._settings.hard else began + self._settings.timeout
                    backoff = backoff or _Backoff(limit)
                    if trio.current_time() >= backoff.deadline:
                        raise
                    self._sent_at.pop(ticket, None)
                    await backoff.pause()
                began = trio.current_time()
        finally:
            self.stop_watching(ticket)

    def watch(self, ticket: object) -> None:
        """Put a request that is sent outside `call` under the same limit on slow replies."""
        now = trio.current_time()
        if not self._calls:
            self._busy_since = now
        self._calls += 1
        if not self._settings.hard:
            self._sent_at[ticket] = now

    def stop_watching(self, ticket: object) -> None:
        self._calls -= 1
        self._sent_at.pop(ticket, None)

    def _is_overdue(self, sent_at: float) -> bool:
        return trio.current_time() - max(sent_at, self._awake_since()) >= self._slow

    def _deadline_from(self, start: float) -> float:
        if self._settings.hard:
            return math.inf
        timeout = self._settings.timeout
        return start + (min(timeout, _OUTAGE_GRACE) if self._outage_expired else timeout)

    async def _next_session(self, deadline: float) -> S:
        await trio.lowlevel.checkpoint()
        while True:
            deadline = max(deadline, self._awake_since() + self._settings.timeout)
            if trio.current_time() >= deadline:
                break
            if self.session is not None:
                return self.session
            if self._connectivity.works_offline and (self.is_down or self._connectivity.is_paused):
                raise HostDown
            if not self._settings.reconnects:
                raise FsError(errno.EIO, f"{self._name} is gone for good: {self.last_error}")
            if await self._is_still_rejected():
                raise FsError(errno.EACCES, self.last_error or "")
            if self.session is not None:
                continue
            self._wanted.set()
            with trio.move_on_at(deadline):
                await self._changed.wait()
        if self._connectivity.works_offline and self.session is None:
            self._note_down()
            raise HostDown
        self._outage_expired = self.session is None
        raise FsError(errno.EIO, f"gave up waiting for {self._name}: {self.last_error}")

    async def _is_still_rejected(self) -> bool:
        if self._rejected is None or self._passwords is None:
            return self._rejected is not None
        return not await self._passwords.has_changed(self._rejected)

    async def _steady_session(self, deadline: float, seconds: float) -> S:
        """Wait for a session that then lasts for `seconds`."""
        while True:
            session = await self._next_session(deadline)
            with trio.move_on_after(seconds):
                await self._changed.wait()
            if self.session is session:
                return session

    def _publish(self, session: S | None) -> None:
        if session is not None:
            self.is_down, self._down_at = False, math.inf
        elif self.session is not None:
            # The silence before the connection broke counts too.
            silent_since = max(self.session.last_heard, self._awake_since())
            self._down_at = silent_since + LONGEST_SILENCE
        self.session = session
        self._connectivity.changed.notify()
        self._changed.set()
        self._changed = trio.Event()

    async def _reconnect(self) -> None:
        try:
            async with self._connect() as session:
                self.reconnects += 1
                self._outage_expired = False
                log.warning("reconnected to %s", self._name)
                self._on_reconnect()
                self._publish(session)
                await self._watch(session)
        except* LoginRejected as group:
            until = "remounted" if self._passwords is None else _NEW_PASSWORD
            self.last_error = f"{first_error(group)}; not trying again until {until}"
            log.error("%s", self.last_error)
            self._rejected = 0 if self._passwords is None else self._passwords.version
            self._publish(None)
        except* self._expected as group:
            # A mount that has worked has the right port, whatever a first attempt would advise.
            text = _PORT_ADVICE.sub("", str(first_error(group)))
            if text != self.last_error:
                log.warning("cannot reconnect yet: %s", text)
            self.last_error = text
        except* Exception as group:
            # A bug here must not end the mount, which may hold data that has not been sent.
            self.last_error = str(first_error(group))
            log.exception("unexpected failure of the connection to %s", self._name)

    async def _back_off(self, pause: float) -> None:
        """Pause between reconnects. A waiting request shortens a long pause to half a second."""
        self._wanted = trio.Event()
        with trio.move_on_after(pause * random.uniform(0.75, 1.0)):
            await trio.sleep(0.5)
            if not self._calls:
                await self._wanted.wait()

    async def _watch(self, session: S) -> None:
        give_up = functools.partial(self._give_up_on, session)
        watchdog = Watchdog(session, self._broken, self._awake_since, self.hang_up, give_up)
        works_offline = self._connectivity.works_offline
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_alive, session, watchdog)
                nursery.start_soon(watchdog.follow_network, self._network_changed, works_offline)
                if works_offline:
                    nursery.start_soon(watchdog.heartbeat)
                if self._connectivity.is_paused:
                    self.hang_up("the mount has been told to keep off the network")
                nursery.start_soon(self._watch_clock)
                self.last_error = await session.wait_broken()
                nursery.cancel_scope.cancel()
            log.warning("lost the connection to %s: %s", self._name, self.last_error)
        finally:
            if self.session is session:
                self._publish(None)

    def _give_up_on(self, session: S, reason: str) -> None:
        if self.session is session and self._settings.reconnects:
            self.hang_up(reason)
            self._note_down()

    async def _keep_alive(self, session: S, watchdog: Watchdog) -> None:
        """Ping a quiet server, and drop the connection if it does not answer.

        Silence is noticed within about half of `timeout`, which leaves the rest for reconnecting.
        """
        suspicious = min(self._settings.timeout / 8, self._settings.echo_interval)
        patience = self._settings.timeout / 3
        while True:
            await trio.sleep(min(suspicious / 2, 1.0))
            now = trio.current_time()
            if self._is_overdue(next(iter(self._sent_at.values()), now)):
                # If the request were left pending, it could still take effect after later ones.
                session.abort("a request was never answered")
                return
            waiting = self._calls and now - max(session.last_heard, self._busy_since) > suspicious
            if not waiting and now - session.last_heard < self._settings.echo_interval:
                continue
            is_alive = await watchdog.answers(patience)
            if not is_alive and self._settings.reconnects:
                session.abort("the server stopped answering")
                return


def first_error(error: BaseException) -> MountError:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return (
        error if isinstance(error, MountError) else MountError(str(error) or type(error).__name__)
    )
