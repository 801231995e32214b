"""The guide's recipes for Docker and Podman, with an image that is made from the local busybox.

It needs docker.io, podman and busybox-static, so scripts/check-system runs it only on request.
"""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.cli.conftest import helpers  # noqa: F401
from tests.cli.support import covered, install_helpers, overlaid, run
from tests.cli.test_examples import nas, write_login
from tests.support.examples import Reader, example
from tests.support.processes import need, spawn, stop, wait_until

PAGE = "docs/guide/services.md"
pytestmark = pytest.mark.usefixtures("helpers")


@pytest.fixture
def reader():
    """The engines' sockets and storage are in memory, so this machine's own are out of reach."""
    install_helpers()
    with Reader() as reader:
        reader.enter_context(covered("/run", "-t", "tmpfs", "none"))
        reader.enter_context(covered("/var/lib", "-t", "tmpfs", "none"))
        reader.enter_context(overlaid("/opt"))
        Path("/var/lib/samba").mkdir()
        write_login(Path("/etc/nas.cred"), "docs/guide/fstab.md")
        yield reader


def start_docker(reader):
    address = reader.env["DOCKER_HOST"] = f"unix://{reader.home}/docker.sock"
    reader.env.pop("DOCKER_CONTEXT", None)
    Path("/etc/docker/daemon.json").unlink(missing_ok=True)
    words = [need("dockerd"), "-H", address, "--bridge=none", "--iptables=false"]
    daemon = spawn(words, env=reader.env, stderr=subprocess.DEVNULL)
    reader.callback(stop, daemon)
    wait_until(lambda: not run("docker", "info", env=reader.env).returncode, "Docker", 60)
    (programs := reader.home / "image/bin").mkdir(parents=True)
    shutil.copy(need("busybox"), programs)
    for name in ("cat", "ls", "sleep", "touch"):
        (programs / name).symlink_to("busybox")
    reader.run("tar -C image -c . | docker import - busybox")


def test_a_bind_mount_for_docker(reader):
    disk = nas(reader)
    start_docker(reader)
    reader.run(example(PAGE, "docker run"))
    assert (disk / "hello").exists()

    start = "docker run -d --mount type=bind,src=/mnt/data,dst=/data"
    said = reader.run(f"""
        trap 'docker rm -f early late >/dev/null' EXIT
        {start} --name early busybox sleep 600 >/dev/null
        umount /mnt/data
        {start} --name late busybox sleep 600 >/dev/null
        mount -t smbfs //nas/data /mnt/data -o credentials=/etc/nas.cred
        docker exec early cat /data/f; docker exec late ls /data
    """)
    assert said == "there\n"

    said = reader.run("""
        docker volume create --opt type=smbfs --opt device=//nas/data \
            --opt o=credentials=/etc/nas.cred data
        ! docker run --rm -v data:/data busybox ls /data
    """)
    assert "no such device" in said


def test_a_podman_volume(reader):
    nas(reader)
    (storage := reader.home / "storage.conf").write_text(
        '[storage]\ndriver = "vfs"\ngraphroot = "/var/lib/storage"\nrunroot = "/run/storage"\n'
    )
    reader.env["CONTAINERS_STORAGE_CONF"] = os.fspath(storage)
    said = reader.run(example(PAGE, "podman volume") + "smbfuse status")
    assert said == "data\nf\ndata\nNo mounts.\n"
