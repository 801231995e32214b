"""A name is refilled with an older file as soon as it is free. One call takes one file."""

import itertools
import math
import os
from functools import partial

from tests.differential.clients.actor import DISK
from tests.differential.clients.contents import version, version_in
from tests.differential.clients.scenes.scene import Scene
from tests.differential.clients.syscalls import peek

# Each process has slots of its own. Many, since a mount believes for a while that one is empty.
TAKERS = {name: [f"{name}.{number}" for number in range(10)] for name in ("A0", "A1", "B0", "B1")}
SLOTS = [slot for slots in TAKERS.values() for slot in slots]
STOCK = 10


class Slots(Scene):
    name = "slots"
    steps = 260
    kinds = ("unlink", "rename")

    def prepare(self):
        for slot in SLOTS:
            for number in range(STOCK):
                (self.disk / f"{slot}-{number}").write_bytes(version(slot, number, 1))

    def stories(self, actor):
        if actor.side == DISK:
            yield from (partial(self.filler, slot) for slot in SLOTS)
        for slot in TAKERS.get(actor.name, ()):
            yield partial(self.taker, actor, slot)

    def filler(self, slot):
        for number in range(STOCK):
            while (self.disk / slot).exists():
                yield 0.04
            os.rename(self.disk / f"{slot}-{number}", self.disk / slot)
        yield math.inf

    def taker(self, actor, slot):
        while True:
            yield actor.random.uniform(0.8, 1.6)
            if (data := peek(self.disk / slot)) is None:
                continue
            path, holder = self.path(actor, slot), int(version_in(slot, data))
            kind = actor.random.choice(self.kinds)
            with actor.call(kind, file=slot, holder=holder):
                if kind == "unlink":
                    os.unlink(path)
                else:
                    os.rename(path, path.with_name(f"taken-{actor.new_id()}"))
                actor.deliver(path.parent)

    def check(self, history):
        for slot in SLOTS:
            calls, late = history.of(*self.kinds, file=slot), 0
            for call, following in itertools.pairwise(calls):
                taken = following.holder - call.holder
                # `late` counts the calls that may yet take their file.
                late += call.result in ("EIO", "killed")
                sure = call.result not in ("EIO", "killed", "EINTR")
                if taken > sure + late:
                    rule = "applied despite EINTR" if call.result == "EINTR" else "repeated"
                    yield f"{rule}: {call} took {taken} files from {slot}"
                elif call.ok and not taken:
                    yield f"lost change: {call} left its file in {slot}"
                late = max(0, late - max(0, taken - call.ok))
