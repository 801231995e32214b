import contextlib
import importlib
from pathlib import Path


def load():
    """{name: (function of bytes, exceptions that it may raise, valid inputs)}"""
    targets = {}
    for path in sorted((Path(__file__).parents[1] / "fuzz_targets").glob("[!_]*.py")):
        module = importlib.import_module(f"tests.fuzz_targets.{path.stem}")
        targets |= {f"{path.stem}/{name}": each for name, each in module.TARGETS.items()}
    return targets


def feed(target, data):
    function, allowed, _ = target
    with contextlib.suppress(*allowed):
        function(data)
