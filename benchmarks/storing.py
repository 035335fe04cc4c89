"""What durability costs at the least: a bare database takes a round's updates, gives them back and drops them."""

import contextlib
import os
import sqlite3
import time

import sqlalchemy as sa


def storing_ms(url: str, n_devices: int, n_bytes: int) -> float:
    """One commit of all updates, and one that swaps them for the new state."""
    store = _on_sqlite if url.startswith("sqlite") else _on_postgresql
    return 1000 * store(sa.make_url(url), n_devices, os.urandom(n_bytes))


def _on_sqlite(url: sa.URL, n_devices: int, blob: bytes) -> float:
    with contextlib.closing(sqlite3.connect(str(url.database))) as database:
        database.executescript(
            "PRAGMA page_size=65536; PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA secure_delete=OFF;"
            "CREATE TABLE IF NOT EXISTS blobs (body)"
        )
        started = time.perf_counter()
        with database:
            database.executemany("INSERT INTO blobs VALUES (?)", [[blob]] * n_devices)
        with database:
            for _ in database.execute("SELECT body FROM blobs"):
                pass
            database.execute("DELETE FROM blobs")
            database.execute("INSERT INTO blobs VALUES (?)", [blob])
        return time.perf_counter() - started


def _on_postgresql(url: sa.URL, n_devices: int, blob: bytes) -> float:
    import psycopg

    address = url.set(drivername="postgresql").render_as_string(hide_password=False)
    with psycopg.connect(address, autocommit=True) as database, database.cursor(binary=True) as cursor:
        database.execute("CREATE TABLE IF NOT EXISTS blobs (body bytea)")
        database.execute("ALTER TABLE blobs ALTER COLUMN body SET STORAGE EXTERNAL")
        started = time.perf_counter()
        with database.transaction():
            cursor.executemany("INSERT INTO blobs VALUES (%s)", [[blob]] * n_devices)
        with database.transaction():
            for _ in cursor.stream("SELECT body FROM blobs"):
                pass
            cursor.execute("DELETE FROM blobs")
            cursor.execute("INSERT INTO blobs VALUES (%s)", [blob])
        database.execute("VACUUM (TRUNCATE false) blobs")
        return time.perf_counter() - started
