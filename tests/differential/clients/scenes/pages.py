"""Writes in place, by descriptor and by mapping. Each process has a page of one file."""

import math
import mmap
import os
from functools import partial

from tests.differential.clients.actor import BY_DESCRIPTOR, DISK
from tests.differential.clients.contents import RECORD, describe, record, writes_in
from tests.differential.clients.history import check_value
from tests.differential.clients.scenes.scene import Scene
from tests.differential.clients.syscalls import peek, read_from, write_mapped

OWNERS = ("A0", "B0", "A2", "B2", f"{DISK}0")
WRITES = ("overwrite", "write mapped")


def heads(data):
    return {
        owner: writes_in(owner, data[index * mmap.PAGESIZE :][:RECORD])[0]
        for index, owner in enumerate(OWNERS)
    }


def is_intact(data):
    return len(data) == len(OWNERS) * mmap.PAGESIZE and 0 not in data


class Pages(Scene):
    name = "pages"
    steps = 110
    kinds = (*WRITES, "poll")
    kept = ("file",)

    def prepare(self):
        pages = (record(owner, "first").ljust(mmap.PAGESIZE) for owner in OWNERS)
        (self.disk / "file").write_bytes(b"".join(pages))

    def stories(self, actor):
        # With `writeback` the writers lock, which a process on Samba's disk cannot.
        if actor.name in OWNERS and not (self.stage.defers and actor.side == DISK):
            yield partial(self.writer, actor)
        if actor.side != DISK and actor.number < 2:
            yield partial(self.poller, actor)

    def writer(self, actor):
        offset = OWNERS.index(actor.name) * mmap.PAGESIZE
        with actor.open(self.path(actor, "file"), os.O_RDWR) as file:
            for _ in range(6):
                yield actor.pause(0.6)
                kind, write = actor.random.choice(WRITES), actor.new_id()
                with (
                    actor.call(kind, BY_DESCRIPTOR | {"EFAULT"}, owner=actor.name, write=write),
                    actor.guarding(file),
                ):
                    if kind == "overwrite":
                        os.pwrite(file, record(actor.name, write), offset)
                        os.fsync(file)
                    else:
                        write_mapped(file, offset, record(actor.name, write))

    def poller(self, actor):
        with actor.open(self.path(actor, "file"), os.O_RDONLY) as file:
            while True:
                with actor.call("poll", BY_DESCRIPTOR) as call:
                    data = read_from(file)
                    call.seen = heads(data) if is_intact(data) else {}
                if not call.seen:
                    actor.complain(f"not whole records: {actor.name} polled {describe(data)}")
                yield actor.random.choice([0.1, 0.4, 1.5])

    def check(self, history):
        data = peek(self.disk / "file") or b""
        if not is_intact(data):
            yield f"not whole records: the pages have {describe(data)}"
            return
        for owner, last in heads(data).items():
            writes = history.of(*WRITES, owner=owner)
            for call in writes:
                # It came from the sync, so the write itself may have happened.
                if call.result == "EINTR":
                    call.result = "EIO"
            yield from check_value(f"the page of {owner} in the end", last, writes, math.inf)
            for call in history.of("poll", result="ok"):
                # Even a local read may be torn by a write in place.
                if not any(each.start < call.end and call.start < each.end for each in writes):
                    seen, before = call.seen.get(owner), call.start - history.window
                    if seen:
                        yield from check_value(
                            f"the page of {owner} in {call}", seen, writes, before
                        )
