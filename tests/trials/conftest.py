"""Each trial has a short form, for CI, and with --long the size whose figures stand in the docs."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the trials at full size")


@pytest.fixture(scope="session")
def long(request):
    return request.config.getoption("--long", False)


@pytest.fixture
def report(capsys):
    """Print a trial's figures."""

    def show(text):
        with capsys.disabled():
            print(f"\n{text}", flush=True)

    return show
