"""Saves by rename. A read is of one whole version, and a recent one."""

import math
import os
from functools import partial

from tests.differential.clients.actor import BY_DESCRIPTOR
from tests.differential.clients.contents import describe, version, version_in
from tests.differential.clients.history import check_value
from tests.differential.clients.scenes.scene import Scene
from tests.differential.clients.syscalls import closing, peek, read_from, read_mapped

# The usual pause of a saver, and of a reader. Caches come into play only on the quiet file.
PACE = {"busy": (0.3, 0.08), "quiet": (6, 0.7)}
MAPPED = "read mapped", read_mapped


class Saves(Scene):
    name = "saves"
    steps = 900
    kinds = ("draft", "save", "read", "read again", "read mapped")
    kept = tuple(PACE)

    def prepare(self):
        for name in PACE:
            (self.disk / name).write_bytes(version(name, "first", 5))

    def stories(self, actor):
        for name in PACE:
            yield partial(self.saver, actor, name)
            yield partial(self.reader, actor, name)
        yield partial(self.holder, actor, actor.random.choice(self.kept))

    def saver(self, actor, name):
        yield actor.pause(PACE[name][0])
        self.save(actor, name)

    def whole(self, actor, name, data):
        if not (write := version_in(name, data)):
            actor.complain(f"not one whole version: {actor.name} read {name} as {describe(data)}")
        return write

    def reader(self, actor, name):
        while True:
            kind, read = actor.random.choice([("read", read_from)] * 3 + [MAPPED])
            with (
                actor.call(kind, BY_DESCRIPTOR | {"ENOENT", "EFAULT"}, file=name) as call,
                closing(os.open(self.path(actor, name), os.O_RDONLY)) as file,
            ):
                call.seen = self.whole(actor, name, read(file))
            yield actor.pause(PACE[name][1])

    def holder(self, actor, name):
        """A descriptor stays with its version, whatever becomes of the name."""
        yield actor.pause(0.5)
        seen = set()
        with actor.open(self.path(actor, name), os.O_RDONLY) as file:
            for _ in range(actor.random.randint(2, 4)):
                with actor.call("read again", BY_DESCRIPTOR):
                    seen.add(self.whole(actor, name, read_from(file)))
                if len(seen - {None}) > 1:
                    return actor.complain(f"wrong file: a descriptor of {actor.name} read {seen}")
                yield actor.random.choice([0.05, 0.3, 1.3])
        return None

    def discount_conflicts(self, name, saves):
        """With `writeback`, a save may end as a conflict copy, and so never have the name. Nor has
        one that it replaced in the same mount's journal."""
        copies = {version_in(name, peek(path)) for path in self.disk.glob(f"{name} (conflict *")}
        for loser in [call for call in saves if call.write in copies and self.stage.defers]:
            for call in saves:
                is_during = loser.start < call.end and call.start < loser.end
                if call.ok and call.side == loser.side and is_during:
                    call.result = "conflict"

    def check(self, history):
        for name in PACE:
            saves = history.of("save", file=name)
            self.discount_conflicts(name, saves)
            for call in history.of("read", "read mapped", file=name, result="ok"):
                if call.seen:
                    before = call.start - history.window
                    yield from check_value(f"{name} in {call}", call.seen, saves, before)
            if (data := peek(self.disk / name)) is not None:
                seen = version_in(name, data) or describe(data)
                yield from check_value(f"{name} in the end", seen, saves, math.inf)
