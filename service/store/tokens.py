"""The hashes of the admin and enrolment tokens."""

import sqlalchemy as sa

from service.store.database import Row
from service.store.tables import coordinator


def find_tokens(connection: sa.Connection) -> Row:
    return connection.execute(sa.select(coordinator)).one()


def change_tokens(connection: sa.Connection, **hashes: str | None) -> None:
    connection.execute(coordinator.update(), hashes)
