from contextlib import closing

import pytest

from service.store.database import Database
from service.store.schema import migrate
from tests.servers import DATABASES, new_database


@pytest.fixture(params=DATABASES)
def empty_database(request, tmp_path):
    with new_database(request.param, tmp_path) as url, closing(Database(url)) as database:
        yield database


@pytest.fixture
def database(empty_database):
    migrate(empty_database)
    return empty_database
