"""Appends to logs that are followed, emptied and rotated. Each is there exactly once."""

import collections
import math
import os
from functools import partial

from tests.differential.clients.actor import BY_DESCRIPTOR, DISK
from tests.differential.clients.contents import RECORD, describe, record, writes_in
from tests.differential.clients.scenes.scene import Scene, check_records
from tests.differential.clients.syscalls import close, closing, peek, read_from, write_once

# The usual pause of an appender.
PACE = {"busy": 0.1, "quiet": 2.5, "emptied": 0.12, "rotated": 0.3}
FOLLOWED = ("busy", "quiet")
APPENDS = ("append", "append, close", "append, O_SYNC")


class Logs(Scene):
    name = "logs"
    steps = 1100
    kinds = (*APPENDS, "follow", "empty", "rotate")
    kept = (*FOLLOWED, "emptied")

    def prepare(self):
        for name in PACE:
            (self.disk / name).touch()

    def stories(self, actor):
        # Samba has no atomic append, and a process on its disk heeds no lease or lock.
        if actor.side != DISK or not self.stage.smb:
            yield from (partial(self.appender, actor, name) for name in PACE)
            if actor.number == 0:
                yield partial(self.emptier, actor)
        if actor.number == 0:
            yield partial(self.rotator, actor)
            yield partial(self.follower, actor, "quiet", 1.5)
        if actor.number == 1:
            yield partial(self.follower, actor, "busy", 0.05)

    def appender(self, actor, name):
        kind, opening = actor.random.choice(APPENDS), actor.new_id()
        flags = os.O_WRONLY | os.O_APPEND | (os.O_CREAT if name == "rotated" else 0)
        flags |= os.O_SYNC if kind == "append, O_SYNC" else 0
        with actor.open(self.path(actor, name), flags) as file:
            for _ in range(actor.random.choice([1, 5, 20])):
                yield actor.pause(PACE[name])
                write = actor.new_id()
                fields = {"file": name, "write": write, "opening": opening}
                with actor.call(kind, BY_DESCRIPTOR, **fields) as call:
                    write_once(file, record(name, write))
                    call.written = True
                    if kind == "append" or (self.stage.defers and kind == "append, close"):
                        os.fsync(file)
                    elif kind == "append, close":
                        close(os.dup(file))
                if name in FOLLOWED and record(name, write) not in (peek(self.disk / name) or b""):
                    actor.complain(f"not on the server after {kind}: {write} of {name}")

    def follower(self, actor, name, pause):
        offset = 0
        with actor.open(self.path(actor, name), os.O_RDONLY) as file:
            while True:
                with actor.call("follow", BY_DESCRIPTOR, file=name, at=offset // RECORD) as call:
                    data = read_from(file, offset)
                    call.seen = writes_in(name, data)
                if None in call.seen:
                    return actor.complain(f"not whole records: {actor.name} read {describe(data)}")
                offset += len(data)
                yield pause

    def emptier(self, actor):
        yield actor.pause(2)
        # Now, before the evidence goes. Twice, since a read that meets a truncation may be torn.
        looks = [peek(self.disk / "emptied") or b"" for _ in range(2)]
        if all(None in writes_in("emptied", data) for data in looks):
            actor.complain(f"not whole records: emptied has {describe(looks[1])}")
        with actor.call("empty"):
            path = self.path(actor, "emptied")
            if self.stage.defers:
                with closing(os.open(path, os.O_WRONLY)) as file, actor.guarding(file):
                    os.ftruncate(file, 0)
            else:
                close(os.open(path, os.O_WRONLY | os.O_TRUNC))

    def rotator(self, actor):
        yield actor.pause(2.5)
        with actor.call("rotate"):
            os.rename(self.path(actor, "rotated"), self.path(actor, f"rotated-{actor.new_id()}"))

    def check(self, history):
        for name in FOLLOWED:
            yield from self.check_followed(history, name)
        yield from self.check_emptied(history)
        yield from self.check_rotated(history)

    def check_followed(self, history, name):
        data, appends = peek(self.disk / name) or b"", history.of(*APPENDS, file=name)
        yield from check_records(name, data, appends, lambda _: True)
        final = writes_in(name, data)
        places = {write: index for index, write in enumerate(final)}
        for call in history.of("follow", file=name, result="ok"):
            reached = call.at + len(call.seen)
            # With `writeback`, a mount shows its unsent appends where others' may yet come first.
            is_provisional = self.stage.defers and any(
                each.side == call.side and each.start < call.end and call.start < each.settled
                for each in appends
            )
            if not (is_provisional or None in call.seen or call.seen == final[call.at : reached]):
                yield f"wrong content: {call} read records of {name} that are not at {call.at}"
            known_until = self.last_look(call, appends, history.window) - history.window
            due = (each for each in appends if each.ok and each.end < known_until)
            if missed := [each for each in due if places.get(each.write, -1) >= reached]:
                yield f"old length: {call} of {name} does not reach {missed[0]}"

    def last_look(self, follow, appends, window):
        """With `writeback`, a mount answers from its journal while an append is unsent, as during
        an outage. It then knows the file as it was at the delivery before that."""
        if not self.stage.defers:
            return follow.start
        own = [each for each in appends if each.side == follow.side]
        # An append that was synced has delivered all before it, also those of killed processes.
        synced = (each.start for each in own if each.ok and each.end < follow.start - window)
        delivered_until = max(synced, default=-math.inf)
        unsent = [
            each.start
            for each in own
            if each.end > follow.start - window and (each.ok or each.start > delivered_until)
        ]
        if not unsent:
            return follow.start
        delivered = (each.start for each in own if each.ok and each.end < min(unsent))
        return min(follow.start, max(delivered, default=0))

    def check_emptied(self, history):
        data, empties = peek(self.disk / "emptied") or b"", history.of("empty")
        appends = history.of(*APPENDS, file="emptied")
        # One that gave EINTR may have done so from its close.
        last = max((call.settled for call in empties), default=0)
        yield from check_records("emptied", data, appends, lambda call: call.start > last)
        cut = max((call.start for call in empties if call.ok), default=0)
        for call in appends:
            if call.ok and call.end < cut and record("emptied", call.write) in data:
                yield f"old content: {call} outlived a truncation"

    def check_rotated(self, history):
        files = None
        # A rotation whose caller was killed may still be on its way.
        while files is None or set(files) != set(self.disk.glob("rotated*")):
            files = {path: peek(path) or b"" for path in self.disk.glob("rotated*")}
        appends = history.of(*APPENDS, file="rotated")
        logs = b"".join(data for path, data in files.items() if "conflict" not in path.name)
        copies = b"".join(data for path, data in files.items() if "conflict" in path.name)
        # If an append's reply is lost and its log is then rotated, the journal cannot tell whether
        # it arrived, and keeps it in a conflict copy too.
        for write in filter(None, writes_in("rotated", logs)):
            copies = copies.replace(record("rotated", write), b"", 1)
        yield from check_records("rotated", logs + copies, appends, lambda _: True)
        homes = {w: path.name for path, data in files.items() for w in writes_in("rotated", data)}
        reached = collections.defaultdict(set)
        for call in appends:
            # With `writeback`, a descriptor may follow its appends into a conflict copy.
            if call.write in homes and not (self.stage.defers and "conflict" in homes[call.write]):
                reached[call.opening].add(homes[call.write])
        for opening, names in reached.items():
            if len(names) > 1:
                yield f"wrong file: the descriptor {opening} appended to {sorted(names)}"
