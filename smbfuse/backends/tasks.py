"""Helpers for running tasks side by side, whose failures are plain exceptions.

Trio wraps whatever a nursery raises in an exception group. Callers of a back end catch `FsError`
with an ordinary `except`, so these helpers pass on the first failure by itself.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import TypeVar

import trio

A = TypeVar("A")
T = TypeVar("T")


@asynccontextmanager
async def plain_nursery() -> AsyncIterator[trio.Nursery]:
    """Open a nursery that raises its first failure as it is, and not within a group."""
    first: BaseException
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
        return
    except BaseExceptionGroup as group:
        first = group.split(trio.Cancelled)[1] or group
    while isinstance(first, BaseExceptionGroup):
        first = first.exceptions[0]
    raise first


async def gather(work: Callable[[A], Awaitable[T]], items: Sequence[A], width: int = 64) -> list[T]:
    """Run `work` on each item, at most `width` at a time, and return the results in order."""
    results: dict[int, T] = {}
    remaining = enumerate(items)

    async def worker() -> None:
        for index, item in remaining:
            results[index] = await work(item)

    async with plain_nursery() as nursery:
        for _ in range(min(width, len(items))):
            nursery.start_soon(worker)
    return [results[index] for index in range(len(items))]


async def to_the_end(nursery: trio.Nursery, work: Callable[[], Awaitable[T]]) -> T:
    """Return the result of `work`, which goes on in `nursery` even if the caller is cancelled."""
    done = trio.Event()
    results: list[T] = []
    failures: list[Exception] = []

    async def run() -> None:
        try:
            results.append(await work())
        except Exception as error:
            failures.append(error)
        done.set()

    nursery.start_soon(run)
    await done.wait()
    if failures:
        raise failures.pop()
    return results[0]
