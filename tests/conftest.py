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
    text = "run all checks of tests/mount on ksmbd, Samba 4.22 and the NAS too"
    parser.addoption("--every-server", action="store_true", help=text)


def pytest_configure():
    isolate()
