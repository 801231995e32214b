"""A process that plays rounds until it is told to stop, or one goes wrong.

It is apart from whoever breaks the links, so that it forks with no thread and no file on a mount.
"""

import collections
import pickle
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.differential.clients.actor import DISK
from tests.differential.clients.report import Report
from tests.differential.clients.round import Round
from tests.differential.clients.scenes import SCENES
from tests.support.kinds import EMULATED, server_of
from tests.support.processes import spawn, stop

# Played after the end while some kind of call has yet to succeed, as a rare one may by chance.
# They hold only the scenes of those calls, which then get the actors' whole time.
SPARE_ROUNDS = 15


class Crowd:
    """A context manager. The journals of a round that went wrong are left behind."""

    def __init__(self, site, mounts, seed, scenes=None, is_calm=False, first_round=0):
        """A side that has no mount works on the disk. A round's number names its folder."""
        self._mounts = dict(zip("AB", mounts, strict=False))
        roots = dict.fromkeys([DISK, "A", "B"], site.disk)
        roots |= {side: mount.root for side, mount in self._mounts.items()}
        fitting = [
            name
            for name, scene in SCENES.items()
            if not (is_calm and scene.goes_stale)
            and not (site.mode in ("writeback", "offline") and scene.needs_order)
        ]
        self._plan = (
            roots,
            f"{site.kind}+{site.mode}",
            seed,
            scenes or fitting,
            is_calm,
            first_round,
        )

    def __enter__(self):
        self._home = Path(tempfile.mkdtemp(prefix="clients-"))
        (self._home / "journals").mkdir()
        (self._home / "plan").write_bytes(pickle.dumps(self._plan))
        project = Path(__file__).parents[3]
        self._process = spawn([sys.executable, "-m", __name__, self._home], cwd=project)
        return self

    def __exit__(self, *_):
        stop(self._process)
        if not any((self._home / "journals").iterdir()):
            shutil.rmtree(self._home)

    def finish(self):
        """Let the round under way be the last."""
        (self._home / "finish").touch()

    def is_over(self):
        return any(each.process.poll() is not None for each in self._mounts.values()) or (
            self._process.poll() is not None
        )

    def verdict(self, say):
        """Once it is over: says what was done, and returns what went wrong."""
        problems = []
        for side, mount in self._mounts.items():
            if mount.process.poll() is not None:
                problems.append(f"the daemon of {side} ended: {mount.log[-1500:]}")
            elif "Traceback" in mount.log or "internal error" in mount.log:
                problems.append(f"the daemon of {side} logged an internal error")
        if self._process.poll() != 0:
            return problems or ["the tester itself failed"]
        report = pickle.loads((self._home / "report").read_bytes())
        say(f"{report.rounds} rounds; calls through the mounts:", *report.table(), sep="\n")
        if report.problems:
            say(f"the calls of the last round are in {self._home / 'journals'}")
        return problems + (report.problems or report.never_succeeded())


def main(home):
    roots, kind, seed, names, is_calm, first_round = pickle.loads((home / "plan").read_bytes())
    scenes = collections.deque(SCENES[name] for name in names)
    report = Report([call for scene in scenes for call in scene.kinds])
    # An emulated server is too slow for any story to end if all are told at once.
    at_once = 1 if server_of(kind) in EMULATED else len(scenes)
    spare = SPARE_ROUNDS * (6 if server_of(kind) in EMULATED else 1)
    # Set here, so that an actor catches it from its first moment.
    signal.signal(signal.SIGHUP, lambda *_: None)
    while True:
        round = Round(roots, kind, seed, first_round + report.rounds, home / "journals", is_calm)
        report.add(*round.play(list(scenes)[:at_once]))
        if report.problems:
            break
        round.clear()
        scenes.rotate(-at_once)
        if (home / "finish").exists():
            if not spare or not report.never_succeeded():
                break
            spare -= 1
            scenes = collections.deque(scene for scene in scenes if not report.has_covered(scene))
    (home / "report").write_bytes(pickle.dumps(report))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
