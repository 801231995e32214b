"""The files that the workloads use. Seeded, so every run has the same."""

import hashlib
import os
import random
import subprocess
from pathlib import Path

TREE = (5, 4, 2)
TENFOLD = (10, 13, 4)
HUNDRED_THOUSAND = (25, 25, 19)
FILES_PER_FOLDER = 8
MIB = 1 << 20


def make_tree(folder, fan_outs, chance=None, largest=16384):
    """Returns the number of files."""
    chance = chance or random.Random(1)
    folder.mkdir()
    for index in range(FILES_PER_FOLDER):
        size = chance.randint(min(512, largest), largest)
        (folder / f"file{index}.txt").write_text(chance.randbytes(size // 2).hex())
    below = range(fan_outs[0] if fan_outs else 0)
    return FILES_PER_FOLDER + sum(
        make_tree(folder / f"dir{index}", fan_outs[1:], chance, largest) for index in below
    )


def make_big(path, mebibytes):
    chance = random.Random(2)
    with path.open("wb") as file:
        for _ in range(mebibytes):
            file.write(chance.randbytes(MIB))


def make_files(folder, suffix, least, most):
    """A hundred."""
    chance = random.Random(3)
    folder.mkdir()
    for index in range(100):
        (folder / f"{index:03}{suffix}").write_bytes(chance.randbytes(chance.randint(least, most)))


def copy_python_library(folder):
    """The `.py` files of the system's Python."""
    ask = ["/usr/bin/python3", "-c", "import os; print(os.path.dirname(os.__file__))"]
    library = Path(subprocess.check_output(ask, text=True).strip())
    for path in library.rglob("*.py"):
        (copy := folder / path.relative_to(library)).parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(path.read_bytes())


def make_repository(folder):
    """Of the files in `folder`. It is packed, and set to compare only what every client can
    report: size and mtime."""
    for path in folder.rglob("*"):
        os.utime(path, (1_700_000_000, 1_700_000_000))
    settings = {
        "user.name": "bench", "user.email": "bench@example.invalid", "core.fileMode": "false",
        "core.checkStat": "minimal", "core.trustctime": "false",
    }  # fmt: skip
    commands = [["init", "-q"], *(["config", *pair] for pair in settings.items())]
    for words in [*commands, ["add", "."], ["commit", "-qm", "Tree"], ["gc", "-q"]]:
        subprocess.run(["git", "-C", folder, *words], check=True, capture_output=True)
    (max(filter(Path.is_dir, folder.iterdir())) / "untracked").write_text("new")


def digest(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def contents(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and digest(path) for path in folder.rglob("*")
    }
