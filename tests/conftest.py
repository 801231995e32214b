import pytest
from hypothesis import HealthCheck, settings

from tests.support.isolation import isolate

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    text = "also run the checks that do not pass reliably on ksmbd"
    parser.addoption("--every-server", action="store_true", help=text)


def _server_of(item):
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    kind = parameters.get("place") or parameters.get("kind")
    return kind if isinstance(kind, str) else ""


def _is_unreliable(item):
    """docs/testing.md says why."""
    if _server_of(item) == "ksmbd-leases":
        return item.path.stem not in ("test_aliases", "test_other_servers")
    return _server_of(item) == "ksmbd" and item.path.stem == "test_clients"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--every-server"):
        config.hook.pytest_deselected(items=[item for item in items if _is_unreliable(item)])
        items[:] = [item for item in items if not _is_unreliable(item)]
    # The checks of one file on one kind of server share it, so they go to one worker.
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            name = "-".join((item.path.parent.name, item.path.stem, _server_of(item)))
            item.add_marker(pytest.mark.xdist_group(name))


def pytest_configure():
    isolate()
