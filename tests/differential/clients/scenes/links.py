"""A change through a hard link never reaches the file that has taken its other name."""

import os
from functools import partial

from tests.differential.clients.actor import DISK
from tests.differential.clients.contents import describe, version, version_in
from tests.differential.clients.history import ACTIMEO, SLACK
from tests.differential.clients.scenes.scene import Scene
from tests.differential.clients.syscalls import peek, write_and_close

# Each document is linked by one side and saved by another.
PARTS = {"ab": ("A", "B"), "ba": ("B", "A"), "ad": ("A", DISK), "bd": ("B", DISK)}


class Links(Scene):
    name = "links"
    steps = 70
    kinds = ("link", "rewrite link")
    kept = tuple(PARTS)

    def prepare(self):
        for name in PARTS:
            (self.disk / name).write_bytes(version(name, "first", 5))

    def stories(self, actor):
        for name, (linker, saver) in PARTS.items():
            if actor.number == 0 and actor.side == linker:
                yield partial(self.linker, actor, name)
            if actor.number == 0 and actor.side == saver:
                yield partial(self.saver, actor, name)

    def saver(self, actor, name):
        yield actor.pause(0.7)
        self.save(actor, name)

    def linker(self, actor, name):
        backup = f"backup-{actor.new_id()}"
        path, truth = self.path(actor, backup), self.disk / backup
        with actor.call("link"):
            os.link(self.path(actor, name), path)
        if not truth.exists():
            return actor.complain(f"lost link: {backup}")
        if truth.stat().st_nlink > 1 and actor.random.random() < 0.5:
            # On a busy machine, a round would be over before the saver came.
            (draft := self.disk / f"draft-{backup}").write_bytes(version(name, actor.new_id(), 3))
            draft.rename(self.disk / name)
        while truth.stat().st_nlink > 1:
            yield 0.1
        yield actor.random.choice([0, 0, ACTIMEO + SLACK])
        data = version(backup, actor.new_id(), 2)
        if not self.stage.smb and actor.random.random() < 0.5:
            with actor.call("chmod link"):
                os.chmod(path, 0o666)
                actor.deliver(path)
            if truth.stat().st_mode & 0o777 != 0o666:
                actor.complain(f"wrong file: the chmod of {backup} went elsewhere")
        with actor.call("rewrite link"):
            if actor.random.random() < 0.5:
                os.truncate(path, 0)
                write_and_close(os.open(path, os.O_WRONLY), data)
            else:
                write_and_close(os.open(path, os.O_WRONLY | os.O_TRUNC), data)
            actor.deliver(path)
        # With `writeback`, a change that cannot be told from another's is kept as a conflict copy.
        copies = self.disk.glob(f"{truth.stem} (conflict *") if self.stage.defers else ()
        if data not in map(peek, [truth, *copies]):
            now = describe(peek(self.disk / name) or b"")
            actor.complain(f"wrong file: the write to {backup} went elsewhere; {name} has {now}")
        return None

    def check(self, history):
        for name in PARTS:
            data = peek(self.disk / name)
            if data is not None and not version_in(name, data):
                yield f"wrong file: {name}, which was only ever saved, has {describe(data)}"
