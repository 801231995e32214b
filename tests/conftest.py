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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The checks of one file on one kind of server share it, so they go to one worker."""
    for item in items:
        if item.get_closest_marker("xdist_group"):
            continue
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        kind = parameters.get("place") or parameters.get("kind")
        name = "-".join(
            (item.path.parent.name, item.path.stem, kind if isinstance(kind, str) else "")
        )
        item.add_marker(pytest.mark.xdist_group(name))


def pytest_configure():
    isolate()
