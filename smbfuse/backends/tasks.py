"""Concurrency whose failures are plain exceptions, not groups."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import TypeVar

import trio

A = TypeVar("A")
T = TypeVar("T")


@asynccontextmanager
async def plain_nursery() -> AsyncIterator[trio.Nursery]:
    """Raises the first failure as it is."""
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
    """`work` on each item, `width` at a time."""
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
