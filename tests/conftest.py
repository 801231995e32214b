import collections

import pytest
from _pytest.runner import runtestprotocol
from hypothesis import HealthCheck, settings

from tests.support import ksmbd
from tests.support.isolation import isolate
from tests.support.kinds import EMULATED, server_of
from tests.support.selection import is_chosen, is_left_to_all

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
_LONG = ("fuse", "soak", "discovery", "writeback", "notify", "cli", "mount")


def _kind_of(item):
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    kind = parameters.get("place") or parameters.get("kind")
    return kind if isinstance(kind, str) else ""


def _is_emulated(item):
    return server_of(_kind_of(item)) in EMULATED


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="every check on every kind of mount")


def _deselect(config, items):
    """Leaves the tests that selection.py chooses."""
    kinds = collections.defaultdict(list)
    for item in items:
        kinds[item.path, item.originalname].append(_kind_of(item))
    left_out = [
        item
        for item in items
        if item.path.parent.name == "mount" and _kind_of(item)
        if not is_chosen(item.nodeid, _kind_of(item), kinds[item.path, item.originalname])
    ]
    left_out += [
        item
        for item in items
        if is_left_to_all(item.nodeid, _kind_of(item), kinds[item.path, item.originalname])
    ]
    config.hook.pytest_deselected(items=left_out)
    gone = set(left_out)
    items[:] = [item for item in items if item not in gone]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    is_all = config.getoption("--all")
    if not is_all:
        _deselect(config, items)
    for item in items:
        # The checks of one file on one kind of server share it, so they go to one worker.
        name = "-".join((item.path.parent.name, item.path.stem, _kind_of(item)))
        if _is_emulated(item):
            item.add_marker(pytest.mark.timeout(1800), append=False)
            # Each worker boots a guest of its own, which would cost more than a few checks do.
            name = name if is_all else server_of(_kind_of(item))
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(name))
    # The long ones first, so that the workers end together.
    order = {folder: place for place, folder in enumerate(_LONG)}
    items.sort(key=lambda item: (not _is_emulated(item), order.get(item.path.parent.name, 99)))


def pytest_runtest_protocol(item, nextitem):
    """A check that fails gets a second run only if the guest's kernel has hung under it."""
    if not _is_emulated(item):
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    hangs = len(ksmbd.stuck)
    reports = runtestprotocol(item, log=False, nextitem=nextitem)
    if any(report.failed for report in reports):
        for server in ksmbd.running:
            if server.is_sound():
                server.start()
        if len(ksmbd.stuck) > hangs:
            reports = runtestprotocol(item, log=False, nextitem=nextitem)
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def pytest_configure(config):
    if not config.getoption("--collect-only"):
        isolate()
