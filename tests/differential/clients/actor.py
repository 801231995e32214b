"""One process. It interleaves stories: generators that make calls and yield pauses."""

import contextlib
import errno
import fcntl
import heapq
import itertools
import os
import random
import time
import traceback
from types import SimpleNamespace

from tests.differential.clients.history import Journal
from tests.differential.clients.syscalls import closing

DISK = "disk"
BY_DESCRIPTOR = {"EIO", "ESTALE", "EINTR"}
BY_NAME = BY_DESCRIPTOR | {"ENOENT", "EEXIST"}


class Failed(Exception):
    """A call failed, and its story starts again."""


class Actor:
    """The process `number` of a `side`, which sees the round's folder at `root`."""

    def __init__(self, stage, side, number, life):
        self.stage, self.side, self.number = stage, side, number
        self.name, self.root = f"{side}{number}", stage.roots[side]
        prefix = f"{self.name}.{stage.number}.{life}"
        self.random = random.Random(f"{stage.seed} {prefix}")
        self._ids = (f"{prefix}.{count}" for count in itertools.count())
        self._journal = Journal(stage.journals / prefix)
        self._scene = None

    def new_id(self):
        return next(self._ids)

    def pause(self, usual):
        return self.random.uniform(0.2, 1.8) * usual

    @contextlib.contextmanager
    def call(self, kind, allowed=BY_NAME, **fields):
        """Notes the block as one call, with whatever it sets on the value that it is given."""
        id, found = self.new_id(), SimpleNamespace()
        where = {"side": self.side, "scene": self._scene}
        self._journal.note(id=id, kind=kind, start=self.stage.now(), **where, **fields)
        try:
            yield found
        except OSError as error:
            result = errno.errorcode[error.errno]
            self._journal.note(id=id, end=self.stage.now(), result=result, **vars(found))
            if result not in (allowed | self.stage.refusals) - self.stage.forbidden:
                self.complain(f"{result} from {kind}: {id}, {fields}")
            raise Failed from None
        self._journal.note(id=id, end=self.stage.now(), result="ok", **vars(found))

    def open(self, path, flags):
        with self.call("open"):
            return closing(os.open(path, flags, 0o644))

    def deliver(self, path):
        """Within a call that changed `path`: with `writeback`, wait until the server has it."""
        if self.stage.defers and self.side != DISK:
            try:
                with closing(os.open(path, os.O_RDONLY)) as file:
                    os.fsync(file)
            except OSError as error:
                # The change itself was made, so the call's result must not deny that.
                raise OSError(errno.EIO, "not delivered") from error

    @contextlib.contextmanager
    def guarding(self, file):
        """With `writeback`, a change in place to a file that others change needs a lock."""
        if not self.stage.defers or self.side == DISK:
            yield
            return
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
        os.fsync(file)
        fcntl.flock(file, fcntl.LOCK_UN)

    def complain(self, problem):
        now = self.stage.now()
        self._journal.note(
            id=self.new_id(), kind="complaint", start=now, end=now, result="ok", problem=problem
        )

    def play(self, scenes):
        stories = [(scene.name, story) for scene in scenes for story in scene.stories(self)]
        queue = [(self.random.uniform(0, 0.3), index, None) for index in range(len(stories))]
        heapq.heapify(queue)
        while queue and not self.stage.is_over:
            if (pause := queue[0][0] - self.stage.now()) > 0:
                time.sleep(min(pause, 0.1))
                continue
            _, index, running = heapq.heappop(queue)
            self.stage.count_step((self.side, self.number))
            self._scene, story = stories[index]
            running = running or story()
            try:
                pause = next(running)
            except (StopIteration, Failed):
                pause, running = self.pause(0.1), None
            except Exception:
                self.complain(f"a story broke: {traceback.format_exc()}")
                continue
            heapq.heappush(queue, (self.stage.now() + pause, index, running))
