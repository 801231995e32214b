"""Coverage-guided fuzzing of every parser, each in a process of its own."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import atheris

from tests.fuzzing.targets import feed, load


def fuzz(target, folder, seconds):
    for number, seed in enumerate(target[2]):
        (folder / "corpus" / f"seed-{number}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024"]
    command = [sys.argv[0], str(folder / "corpus"), f"-artifact_prefix={folder}/", *limits]
    atheris.Setup(command, atheris.instrument_func(lambda data: feed(target, data)))
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser("scripts/fuzz", description=__doc__)
    parser.add_argument("match", nargs="?", default="", help="only parsers with this in their name")
    parser.add_argument("--seconds", type=int, default=30, help="for each parser (30)")
    parser.add_argument("--output", type=Path, default=Path("build/fuzz"))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")
    if arguments.child:
        with atheris.instrument_imports(include=["smbfuse", "ninep"]):
            target = load()[arguments.match]
        return fuzz(target, arguments.output, arguments.seconds)
    names = [name for name in load() if arguments.match in name]
    if not names:
        parser.error(f"no parser has {arguments.match!r} in its name")
    failed = False
    for name in names:
        folder = arguments.output / re.sub(r"\W", "-", name)
        (folder / "corpus").mkdir(parents=True, exist_ok=True)
        options = ["--child", f"--output={folder}", f"--seconds={arguments.seconds}"]
        command = [sys.executable, "-m", "tests.fuzzing", name, *options]
        with (folder / "log").open("w") as log:
            status = subprocess.run(command, stdout=log, stderr=log).returncode
        print(f"{name}: {f'FAILED, see {folder}/log' if status else 'ok'}", flush=True)
        failed |= bool(status)
    return failed


raise SystemExit(main())
