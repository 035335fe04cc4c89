from contextlib import closing

import pytest

from service.coordinator.children import Children
from service.pool import Pool
from tests.service.coordinator.site import Site


@pytest.fixture(scope="package")
def pool():
    with closing(Pool()) as pool:
        yield pool


@pytest.fixture
def site(database, pool):
    return Site(database, Children(pool))
