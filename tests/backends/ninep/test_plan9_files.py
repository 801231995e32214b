"""Synthetic files and renames on Plan 9's own file server."""

import errno
import os
import signal
import time

import pytest

from tests.support.checks import fails_with, python, sh
from tests.support.mounts import Mount, mount_9p
from tests.support.ninep_servers import Bridge, Drawterm, login_options
from tests.support.processes import wait_until

READER = """
import signal
signal.signal(signal.SIGINT, signal.SIG_DFL)
print(os.read(os.open(sys.argv[1], os.O_RDONLY), 100))
"""


@pytest.fixture(scope="module")
def served():
    with Drawterm() as server, mount_9p(server, arguments=["-D"]) as mount:
        yield server, mount


def test_a_file_of_length_0_is_read_afresh_each_time(served):
    path = served[1].path / "dev/random"
    assert path.stat().st_size == 0
    with path.open("rb", buffering=0) as file:
        first, second = os.pread(file.fileno(), 16, 0), os.pread(file.fileno(), 16, 0)
    assert len(first) == 16 and first != second


def test_echo_is_an_open_and_unmerged_writes_and_a_listing_walks_nothing(served):
    mount = served[1]
    before = len(mount.log)
    sh("{ echo a; echo b; } > dev/null; ls -l dev", mount.path)
    log = mount.log[before:]
    assert (log.count("Twrite"), "Twstat" in log, "dev/zero" in log) == (2, False, False)


def test_a_folder_does_not_move_to_another_folder(served):
    top = served[1].path / served[0].subfolder
    sh("mkdir d f", top)
    with fails_with(errno.EXDEV):
        os.rename(top / "f", top / "d/f")


def test_a_blocked_read_is_no_timeout_holds_up_nothing_and_is_flushed_on_ctrl_c(tmp_path):
    (tmp_path / "f").write_text("served")
    with Bridge(tmp_path) as bridge:
        options = *login_options(tmp_path, bridge.auth_server.address), "timeo=1"
        with Mount("9pmount", bridge.address, *options, arguments=["-D"]) as mount:
            with python(READER, mount.path / "dev/cons") as reader:
                time.sleep(5)
                assert (mount.path / "root/f").read_text() == "served"
                bridge.console.stdin.write(b"typed\n")
                assert reader.stdout.readline() == "b'typed\\n'\n"
            reads = mount.log.count("Tread")
            with python(READER, mount.path / "dev/cons") as reader:
                wait_until(lambda: mount.log.count("Tread") > reads, "the read")
                reader.send_signal(signal.SIGINT)
                assert reader.wait(20) == -signal.SIGINT
            wait_until(lambda: "Tflush" in mount.log, "the flush")
            assert (mount.path / "root/f").read_text() == "served"
