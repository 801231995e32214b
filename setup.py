"""Builds the one C file; pyproject.toml holds all else."""

import subprocess
import sys
import tempfile

from setuptools import Extension, setup


def libfuse(flag: str) -> list[str]:
    try:
        return subprocess.check_output(["pkg-config", flag, "fuse3"], text=True).split()
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit("smbfuse needs libfuse3-dev and pkg-config to build") from None


# An install with sudo must leave nothing of root's in the checkout, or the next build there fails.
with tempfile.TemporaryDirectory() as scratch:
    elsewhere = {"build": {"build_base": scratch}, "egg_info": {"egg_base": scratch}}
    setup(
        options={} if "sdist" in sys.argv else elsewhere,
        ext_modules=[
            Extension(
                "smbfuse.fuse._tap",
                ["smbfuse/fuse/tap.c"],
                extra_compile_args=libfuse("--cflags"),
                extra_link_args=libfuse("--libs"),
            )
        ],
    )
