"""Builds the one C file; pyproject.toml holds all else."""

import subprocess

from setuptools import Extension, setup


def libfuse(flag: str) -> list[str]:
    try:
        return subprocess.check_output(["pkg-config", flag, "fuse3"], text=True).split()
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit("smbfuse needs libfuse3-dev and pkg-config to build") from None


setup(
    ext_modules=[
        Extension(
            "smbfuse.fuse._tap",
            ["smbfuse/fuse/tap.c"],
            extra_compile_args=libfuse("--cflags"),
            extra_link_args=libfuse("--libs"),
        )
    ]
)
