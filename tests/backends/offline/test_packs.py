"""Small files that are delivered together, which the replica stores in shared files."""

import errno
import os
import subprocess

import pytest

from tests.support.processes import wait_until

FILES = {f"f{n}": b"%d," % n * (n + 1000) for n in range(150)}


def stored(laptop, pattern):
    return list((laptop.mount.state / "caches").rglob(pattern))


def deliver_together(laptop):
    """A slow server may answer one by one, and then nothing is packed."""
    laptop.cached(old=b"old")
    for number in range(10):
        laptop.cut()
        (folder := laptop.top / f"new{number}").mkdir()
        for name, data in FILES.items():
            (folder / name).write_bytes(data)
        assert laptop.back() == []
        if stored(laptop, "*-pack"):
            return folder
    pytest.fail("nothing was packed")


def contents(folder):
    return {name: (folder / name).read_bytes() for name in os.listdir(folder)}


def test_they_can_be_read_changed_and_removed_offline_after_a_crash(laptop):
    folder = deliver_together(laptop)
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert contents(folder) == FILES
    expected = dict(FILES)
    for name in list(FILES)[::3]:
        (folder / name).unlink()
        del expected[name]
    for name in list(FILES)[1::3]:
        with open(folder / name, "r+b") as file:
            file.write(b"X")
        expected[name] = b"X" + FILES[name][1:]
    assert laptop.back() == []
    laptop.cut()
    laptop.mount.kill_and_remount()
    assert contents(folder) == contents(laptop.disk / folder.name) == expected


def test_a_pin_takes_them_out_of_their_packs_and_does_not_fetch_them(laptop):
    folder = deliver_together(laptop)
    received = laptop.relay.bytes_down()
    laptop.run("pin", folder)
    assert laptop.relay.bytes_down() - received < sum(map(len, FILES.values())) / 4
    laptop.cut()
    for pack in stored(laptop, "*-pack"):
        pack.unlink()
    laptop.mount.kill_and_remount()
    assert contents(folder) == FILES
    assert laptop.pins() == {folder.name: True}


def test_a_damaged_pack_gives_ehostdown(laptop):
    folder = deliver_together(laptop)
    laptop.cut()
    for pack in stored(laptop, "*-pack"):
        pack.write_bytes(pack.read_bytes()[:-1] + b"?")
    laptop.mount.kill_and_remount()
    with pytest.raises(OSError) as caught:
        for name, data in FILES.items():
            assert (folder / name).read_bytes() == data
    assert caught.value.errno == errno.EHOSTDOWN


def test_the_server_is_left_with_none_of_them_open(laptop):
    folder = laptop.disk / deliver_together(laptop).name

    def is_closed():
        words = 'find /proc/[0-9]*/fd -lname "$0/*" 2>/dev/null'
        return not subprocess.run(["sh", "-c", words, folder], capture_output=True).stdout

    wait_until(is_closed, "the server to close the files")
