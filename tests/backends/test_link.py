"""Keep-alives, back-off and deadlines, on a clock that skips every wait."""

import contextlib
import errno

import pytest
import trio

from smbfuse.backends.recovery.link import Link, LinkSettings, LostRace
from smbfuse.vfs.backend import FsError, MountError


class Broken(Exception):
    pass


class Server:
    def __init__(self):
        self.is_up, self.dials, self.refusal = True, 0, "refused"

    @contextlib.asynccontextmanager
    async def connect(self):
        self.dials += 1
        if not self.is_up:
            raise MountError(self.refusal)
        yield Session(self)


class Session:
    sockets = ()

    def __init__(self, server):
        self.server, self.ended, self.last_heard = server, trio.Event(), trio.current_time()

    async def ping(self):
        if not self.server.is_up:
            await self.swallow()
        self.last_heard = trio.current_time()

    async def swallow(self):
        await self.ended.wait()
        raise Broken

    async def wait_broken(self):
        await self.ended.wait()
        return "ended"

    def abort(self, reason):
        self.ended.set()


async def start(nursery):
    server = Server()
    link = Link("server", LinkSettings(), server.connect, (Broken,), lambda: None)
    await nursery.start(link.run)
    return server, link


async def seconds_to_fail(link, request):
    began = trio.current_time()
    with pytest.raises(FsError):
        await link.call(request)
    return trio.current_time() - began


async def test_soft_fails_after_the_timeout_then_quickly_then_recovers(autojump_clock, nursery):
    server, link = await start(nursery)
    server.is_up = False
    assert await seconds_to_fail(link, Session.ping) == pytest.approx(30)
    assert await seconds_to_fail(link, Session.ping) == pytest.approx(2)
    server.is_up = True
    await link.call(Session.ping)
    assert link.reconnects == 1


async def test_an_idle_link_notices_silence_and_backs_off(autojump_clock, nursery):
    server, link = await start(nursery)
    server.is_up = False
    await trio.sleep(170)
    assert link.session is None and 15 < server.dials < 40


async def test_a_live_server_that_never_answers_fails_all_but_patient_requests(
    autojump_clock, nursery
):
    _, link = await start(nursery)
    with trio.move_on_after(3600):
        await link.call(Session.swallow, patient=True)
    assert link.reconnects == 0
    assert 120 <= await seconds_to_fail(link, Session.swallow) <= 122


@pytest.mark.parametrize("busy_seconds", [0.5, 60])
async def test_a_long_request_outlives_a_link_that_keeps_breaking(
    autojump_clock, nursery, busy_seconds
):
    _, link = await start(nursery)

    async def long_write(session):
        with trio.move_on_after(0.5):
            await session.swallow()
        return "written"

    async def break_again_and_again():
        for _ in range(40):
            await link.await_session()
            await trio.sleep(0.21)
            link.session.abort("reset")
            await trio.sleep(0.01)

    nursery.start_soon(link.call, lambda _: trio.sleep(busy_seconds))
    nursery.start_soon(break_again_and_again)
    assert await link.call(long_write) == "written"
    assert link.reconnects == 40


@pytest.mark.parametrize(("culprits", "most_breaks"), [(1, 2), (2, 32)])
async def test_requests_that_break_the_link_fail(autojump_clock, nursery, culprits, most_breaks):
    _, link = await start(nursery)

    async def poison(session):
        await trio.sleep(0.01)
        raise Broken

    async def culprit():
        with pytest.raises(FsError, match="keeps breaking"):
            await link.call(poison)

    async with trio.open_nursery() as callers:
        for _ in range(culprits):
            callers.start_soon(culprit)
    await link.call(Session.ping)
    assert 2 <= link.reconnects <= most_breaks


async def test_a_hard_link_retries_for_ever_and_leaves_time_for_others(autojump_clock, nursery):
    link = Link("server", LinkSettings(hard=True), Server().connect, (Broken,), lambda: None)
    await nursery.start(link.run)

    async def poison(session):
        await trio.sleep(0.01)
        raise Broken

    with trio.move_on_after(3600) as patience:
        await link.call(poison)
    assert patience.cancelled_caught and 100 < link.reconnects < 200


@pytest.mark.parametrize(
    "advice",
    [
        "check that the port is SMB's",
        "check that the SMB server runs, and the port",
        "if that lasts, check the port and version=",
    ],
)
async def test_a_link_that_has_worked_does_not_advise_checking_the_port(
    autojump_clock, nursery, advice
):
    server, link = await start(nursery)
    server.is_up, server.refusal = False, f"refused on port 445; {advice}"
    with pytest.raises(FsError, match=r"refused on port 445$"):
        await link.call(Session.ping)
    assert link.last_error == "refused on port 445"
    first = Link("server", LinkSettings(), server.connect, (Broken,), lambda: None)
    with pytest.raises(MountError, match=advice):
        await first.run()


async def test_a_request_that_the_server_is_not_ready_for_is_resent_until_the_timeout(
    autojump_clock, nursery
):
    link = Link("server", LinkSettings(), Server().connect, (Broken,), lambda: None, lambda _: True)
    await nursery.start(link.run)
    attempts = []

    async def refused(session):
        attempts.append(trio.current_time())
        raise FsError(errno.EIO)

    assert await seconds_to_fail(link, refused) == pytest.approx(30)
    assert 30 < len(attempts) < 40 and link.reconnects == 0


async def test_a_request_that_keeps_losing_a_race_fails_without_pauses(autojump_clock, nursery):
    _, link = await start(nursery)
    attempts = []

    async def overtaken(session):
        attempts.append(session)
        raise LostRace

    assert await seconds_to_fail(link, overtaken) == 0
    assert len(attempts) == 32
