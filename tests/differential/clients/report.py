"""What a run did, and what it found."""

import collections
import dataclasses

from tests.differential.clients.actor import DISK

EXAMPLES = 3


@dataclasses.dataclass
class Report:
    # The kinds of call that must succeed through each mount.
    kinds: list
    rounds: int = 0
    # Kind of call, then result: how many, through the mounts.
    results: dict = dataclasses.field(default_factory=dict)
    succeeded: set = dataclasses.field(default_factory=set)
    problems: list = dataclasses.field(default_factory=list)

    def add(self, history, problems):
        for call in history.calls:
            if call.kind != "complaint" and call.side != DISK:
                self.results.setdefault(call.kind, collections.Counter())[call.result] += 1
                if call.ok:
                    self.succeeded.add((call.kind, call.side))
        by_rule = collections.defaultdict(list)
        for problem in problems:
            by_rule[problem.split(":")[0]].append(problem)
        for rule, found in by_rule.items():
            self.problems += [f"round {self.rounds}: {problem}" for problem in found[:EXAMPLES]]
            if len(found) > EXAMPLES:
                self.problems.append(f"round {self.rounds}: {rule}: {len(found) - EXAMPLES} more")
        self.rounds += 1

    def never_succeeded(self):
        """A mount that refuses everything breaks no other rule."""
        return [
            f"never succeeded: {kind} on {side}"
            for kind in self.kinds
            for side in "AB"
            if (kind, side) not in self.succeeded
        ]

    def has_covered(self, scene):
        return all((kind, side) in self.succeeded for kind in scene.kinds for side in "AB")

    def table(self):
        for kind, counts in sorted(self.results.items()):
            others = (f"{count} {result}" for result, count in counts.items() if result != "ok")
            yield f"  {kind:<16}{counts['ok']:>7} ok  {', '.join(others)}".rstrip()
