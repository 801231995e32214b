"""The calls of one round. Each is noted before it starts, so a killed process hides none."""

import json
import math
import os
from types import SimpleNamespace

ACTIMEO = 1.0
# For replies that a stall holds up, and for daemons that wait for a core.
SLACK = 1.25


class Journal:
    def __init__(self, path):
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def note(self, **fields):
        os.write(self._file, json.dumps(fields).encode() + b"\n")


class Call(SimpleNamespace):
    """Has `id`, `side`, `scene`, `kind`, `start`, `end`, `result`, and what its story added."""

    @property
    def ok(self):
        return self.result == "ok"

    @property
    def settled(self):
        """When it can no longer take effect. For one that failed, nobody knows."""
        return self.end if self.result in ("ok", "EINTR") else math.inf

    def __str__(self):
        return f"{self.kind} {self.id} ({self.start:.2f} to {self.end:.2f} s, {self.result})"


class History:
    """`window` is how long a mount may go on believing what is no longer true."""

    def __init__(self, calls, window):
        self.calls, self.window = calls, window

    @classmethod
    def load(cls, folder, lag):
        calls = {}
        for journal in folder.iterdir():
            # What follows the last newline was cut short by a kill.
            for line in journal.read_text().split("\n")[:-1]:
                fields = json.loads(line)
                calls.setdefault(fields["id"], {"end": math.inf, "result": "killed"}).update(fields)
        ordered = sorted((Call(**fields) for fields in calls.values()), key=lambda c: c.start)
        return cls(ordered, ACTIMEO + SLACK + lag)

    def of(self, *kinds, **fields):
        return [
            call
            for call in self.calls
            if call.kind in kinds and all(getattr(call, k, None) == v for k, v in fields.items())
        ]


def check_value(what, seen, writes, before):
    """`seen` must be one of `writes`, or "first", and not overwritten by the time `before`."""
    write = next((each for each in writes if each.write == seen), None)
    if write is None and seen != "first":
        yield f"wrong content: {what} has {seen}, which nobody put there"
    elif write and write.result == "EINTR":
        yield f"applied despite EINTR: {what} has {write}"
    else:
        settled = write.settled if write else -math.inf
        newer = [each for each in writes if each.ok and settled < each.start and each.end < before]
        if newer:
            yield f"old content: {what} has {write or seen}, despite {newer[0]}"
