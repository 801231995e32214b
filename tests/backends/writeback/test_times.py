"""Nothing that `stat` shows changes merely because the journal has been delivered."""

import os

import pytest

from tests.support.checks import sh
from tests.support.processes import wait_until
from tests.support.programs import Program

WORK = {
    "a new tree": "os.makedirs('a/b/c'); write('a/b/f', b'x'); write('a/g', bytes(300_000))",
    "a link, and times": "os.mkdir('a'); os.symlink('x', 'a/l'); os.utime('a', (5, 7))",
    "old files": "open('old/f', 'ab', 0).write(b'+'); os.rename('old/g', 'h'); os.rmdir('old/d')",
    "a replacement": "write('t', b'new'); os.rename('t', 'old/f'); os.rename('old', 'new')",
}


@pytest.fixture(scope="module")
def uncached(site):
    return site.mount("writeback", "actimeo=0")


@pytest.mark.parametrize("work", WORK)
def test_stat_shows_the_same_before_and_after(site, uncached, work, tmp_path):
    (top := uncached.path / tmp_path.name).mkdir()
    sh(f"cd {top}; mkdir -p old/d; echo f >old/f; echo g >old/g", "/")
    assert uncached.sync() == []
    with Program() as program:
        program.enter(top).run(WORK[work])
        program.run("""
            def look():
                paths = [f"{at}/{n}" for at, *names in os.walk('.') for n in sum(names, ['.'])]
                found = {path: os.lstat(path) for path in paths}
                return {
                    path: (*it[:7], it.st_mtime_ns, it.st_ctime_ns, it.st_blocks)
                    for path, it in found.items()
                }
            def compare():
                now = look()
                assert now == first, sorted({*now.items()} ^ {*first.items()})
            first = look()
        """)
        program.start_repeating("compare()")
        assert uncached.sync() == []
        assert program.stop_repeating() == "ok"
        program.run("compare()")


def test_tar_finds_nothing_changed(desk, tmp_path):
    sh("for d in $(seq 6); do mkdir -p src/$d/sub; seq 9999 >src/$d/f; done", tmp_path)
    mount = desk.site.mount("writeback", "actimeo=0.1")
    top = mount.path / desk.top.name
    slowly = "--checkpoint=1 --checkpoint-action='exec=sleep 0.03'"
    sh(f"cd {top}; cp -r {tmp_path}/src data; tar {slowly} -czf {tmp_path}/x.tgz data", "/")
    assert mount.unmount() == 0


@pytest.mark.parametrize("theirs", ["touch d/theirs", "echo >>d/f", "chmod 400 d/f"])
def test_another_client_s_change_still_shows(site, uncached, theirs, tmp_path):
    def look():
        found = [os.stat(top / name) for name in ("d", "d/f")]
        return [(each.st_mtime_ns, each.st_ctime_ns, each.st_mode) for each in found]

    (top := uncached.path / tmp_path.name).mkdir()
    sh(f"cd {top}; mkdir d; echo >d/f", "/")
    assert uncached.sync() == []
    before = look()
    if site.kind == "samba" and theirs.startswith("chmod"):
        theirs = "touch d/f"
    sh(f"sleep 0.05; {theirs}", site.disk / tmp_path.name)
    wait_until(lambda: look() != before, "their change")
