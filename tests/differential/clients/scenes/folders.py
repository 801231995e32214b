"""Folders are swapped under processes that sit in them. No call reaches a later one.

Each place has the folders 0, 1, 2..., which are in turn `new-N`, `out` and `old-N`.
"""

import math
import os
from functools import partial

from tests.differential.clients.actor import BY_NAME, DISK, Failed
from tests.differential.clients.scenes.scene import Scene
from tests.differential.clients.syscalls import close, closing

# A place is named for the side that swaps its folders.
PLACES = ("A", "B", DISK)
FOLDERS = 4
VICTIMS = [f"victim{number}" for number in range(24)]


class Folders(Scene):
    name = "folders"
    steps = 130
    kinds = ("enter", "move folder out", "move folder in", "create beneath", "unlink beneath")
    # A process that sits in a folder which was swapped is meant to get ESTALE.
    goes_stale = True
    # With `writeback`, a folder that others have moved is made again.
    needs_order = True

    def prepare(self):
        for place in PLACES:
            for number in range(FOLDERS):
                folder = self.disk / place / (f"new-{number}" if number else "out")
                folder.mkdir(parents=True)
                for name in [*VICTIMS, f"is-{number}"]:
                    (folder / name).touch()

    def stories(self, actor):
        if actor.number == 0:
            yield partial(self.swapper, actor, actor.side)
        if actor.side != DISK:
            # A process has one working folder; its other stories hold descriptors.
            for index, place in enumerate(actor.random.sample(PLACES, len(PLACES))):
                yield partial(self.sitter, actor, place, index == 0)

    def swapper(self, actor, place):
        top = self.path(actor, place)
        for number in range(1, FOLDERS):
            yield actor.pause(1.2 if number == 1 else 3)
            for kind, old, new in (
                ("move folder out", "out", f"old-{number - 1}"),
                ("move folder in", f"new-{number}", "out"),
            ):
                while (self.disk / place / old).exists():
                    try:
                        with actor.call(kind, BY_NAME | {"ENOTEMPTY"}, place=place, number=number):
                            os.rename(top / old, top / new)
                    except Failed:
                        yield 0.1
        yield math.inf

    def sitter(self, actor, place, by_working_folder):
        path, visit = self.path(actor, place) / "out", actor.new_id()
        with actor.call("enter", visit=visit):
            folder = os.chdir(path) if by_working_folder else os.open(path, os.O_DIRECTORY)
        with closing(-1 if folder is None else folder):
            for _ in range(8):
                # Long enough, at times, for a swap to come and be known without a call between.
                yield actor.random.choice([0.1, 0.3, 1, 4.5])
                fields = {"place": place, "visit": visit}
                if actor.random.random() < 0.6:
                    name = f"made-{actor.new_id()}"
                    with actor.call("create beneath", file=name, **fields):
                        close(os.open(name, os.O_WRONLY | os.O_CREAT, 0o644, dir_fd=folder))
                else:
                    name = actor.random.choice(VICTIMS)
                    with actor.call("unlink beneath", file=name, **fields):
                        os.unlink(name, dir_fd=folder)

    def check(self, history):
        for place in PLACES:
            yield from self.check_place(history, place)

    def check_place(self, history, place):
        listings = [set(os.listdir(folder)) for folder in (self.disk / place).iterdir()]
        held = {n: names for n in range(FOLDERS) for names in listings if f"is-{n}" in names}
        if len(held) != FOLDERS:
            yield f"wrong folder: of those of {place}, only {list(held)} are left"
            return
        calls = history.of("create beneath", "unlink beneath", place=place)
        reach = {call.id: reachable(history, call) for call in calls}
        for name in {*VICTIMS, *(call.file for call in calls)}:
            changed = {n for n, names in held.items() if (name in names) != (name in VICTIMS)}
            causes = [call for call in calls if call.file == name and call.result != "EINTR"]
            what = f"{name} of {place} changed in {sorted(changed)}"
            why = ", ".join(f"{call} for {sorted(reach[call.id])}" for call in causes)
            if changed.difference(*(reach[call.id] for call in causes)):
                yield f"wrong folder: {what}, by {why or 'no call, or one that gave EINTR'}"
            elif len(changed) > len(causes):
                yield f"doubled: {what}, by {why}"
            elif any(call.ok and not changed & reach[call.id] for call in causes):
                yield f"lost change: {what}, despite {why}"


def reachable(history, call):
    """The folders on which a call beneath `out` may act."""
    [entry] = history.of("enter", visit=call.visit)
    # Folder N is `out` at most from arrivals[N] to arrivals[N + 1].
    moves = [history.of("move folder in", place=call.place, number=n) for n in range(1, FOLDERS)]
    arrivals = [-math.inf, *(each[0].start if each else math.inf for each in moves), math.inf]

    def holders(until):
        since = entry.start - history.window
        return {n for n in range(FOLDERS) if arrivals[n] < until and arrivals[n + 1] > since}

    entered = holders(entry.end)
    is_believed = call.start < arrivals[max(entered) + 1] + history.window
    return holders(call.settled) if is_believed else entered
