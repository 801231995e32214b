"""What scenes have in common."""

import collections
import os

from tests.differential.clients.contents import describe, version, writes_in
from tests.differential.clients.syscalls import write_and_close


class Scene:
    """Has a folder of its own in each round. Its stories may look at `disk`, to know the truth."""

    name = ""
    # The kinds of call that must succeed at some time.
    kinds = ()
    # How many steps of its stories, through the mounts, make a round: about 8 s at their own pace.
    steps = 0
    # The names that must be there in the end.
    kept = ()
    # Its calls may rightly give ESTALE without any fault.
    goes_stale = False
    # What it checks, `writeback` gives up.
    needs_order = False

    def __init__(self, stage):
        self.stage, self.disk = stage, stage.disk / self.name

    def path(self, actor, name):
        return actor.root / self.name / name

    def prepare(self):
        """Fill `disk`."""

    def stories(self, actor):
        """Generator functions. Each is called again when it ends, or one of its calls fails."""
        raise NotImplementedError

    def check(self, history):
        """Yields problems, each as "rule: details"."""
        return ()

    def save(self, actor, name):
        """Write a new version under another name, and rename it into place."""
        write = actor.new_id()
        draft = self.path(actor, f"draft-{write}")
        count = actor.random.randint(1, actor.random.choice([8, 8, 150, 2500]))
        with actor.call("draft"):
            file = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
            write_and_close(file, version(name, write, count))
        with actor.call("save", file=name, write=write):
            os.rename(draft, self.path(actor, name))
            actor.deliver(draft.parent)


def check_records(name, data, writes, required):
    """A file to which `writes` each added a record. Those that are `required` must be there."""
    counts = collections.Counter(writes_in(name, data))
    if counts.pop(None, 0):
        yield f"not whole records: {name} has {describe(data)}"
    for call in writes:
        count = counts.pop(call.write, 0)
        if count > 1:
            yield f"doubled: {name} has {call} {count} times"
        elif count and call.result == "EINTR" and not hasattr(call, "written"):
            yield f"applied despite EINTR: {name} has {call}"
        elif not count and call.ok and required(call):
            yield f"lost {call.kind}: {name} lacks {call}"
    for write in counts:
        yield f"wrong content: {name} has {write}, which nobody put there"
