"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import JSON, Boolean, Column, Double, Integer, LargeBinary, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    coordinator = op.create_table(
        "coordinator",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("revision", sa.BigInteger, nullable=False),
        Column("admin_token_sha256", Text),
        Column("enroll_token_sha256", Text),
        Column("configured_enroll_sha256", Text),
    )
    op.bulk_insert(coordinator, [{"id": 1, "revision": 0}])
    op.create_table(
        "devices",
        Column("name", Text, primary_key=True),
        Column("token_sha256", Text, nullable=False, unique=True),
        Column("enrolled_at", Double, nullable=False),
        Column("revoked_at", Double),
        Column("seen_at", Double),
        Column("online_until", Double, nullable=False),
        Column("protocol", Integer),
        Column("array", Text),
        Column("band_hz", JSON),
        Column("trouble", Text),
        Column("reason", Text),
        Column("report", JSON),
    )
    _create_runs()
    _create_models()
    if op.get_bind().dialect.name == "postgresql":
        # Weights do not compress, and trying costs more than storing them.
        op.execute("ALTER TABLE updates ALTER COLUMN body SET STORAGE EXTERNAL")
        op.execute("ALTER TABLE states ALTER COLUMN weights SET STORAGE EXTERNAL")


def _create_runs() -> None:
    op.create_table(
        "runs",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("key", Text, nullable=False),
        Column("protocol", Integer, nullable=False),
        Column("recipe", Text, nullable=False),
        Column("status", Text, nullable=False),
        Column("reason", Text),
        Column("phase", Text, nullable=False),
        Column("round", Integer, nullable=False),
        Column("admitting", Boolean, nullable=False),
        Column("watched_at", Double),
        Column("lease_holder", Text),
        Column("lease_until", Double),
        Column("failures", Integer, nullable=False),
        Column("band_hz", JSON),
        Column("covered_deg", JSON, nullable=False),
        Column("went_live", Boolean),
        Column("live_version", Integer),
        Column("created_at", Double, nullable=False),
        Column("finished_at", Double),
    )
    op.create_index("runs_by_status", "runs", ["status"])
    op.create_table(
        "states",
        _run_key(),
        Column("round", Integer, nullable=False),
        Column("weights", LargeBinary, nullable=False),
    )
    op.create_table("members", _run_key(), Column("device", Text, primary_key=True))
    op.create_table(
        "rounds",
        _run_key(),
        Column("number", Integer, primary_key=True),
        Column("opened_at", Double, nullable=False),
        Column("closed_at", Double),
        Column("summary", JSON),
    )
    op.create_table(
        "tasks",
        _run_key(),
        Column("round", Integer, primary_key=True),
        Column("device", Text, primary_key=True),
        Column("status", Text, nullable=False),
        Column("due_at", Double, nullable=False),
        Column("n_captures", Integer),
    )
    op.create_index("tasks_by_status", "tasks", ["run", "round", "status"])
    op.create_table(
        "updates",
        _run_key(),
        Column("round", Integer, primary_key=True),
        Column("device", Text, primary_key=True),
        Column("body", LargeBinary, nullable=False),
    )


def _create_models() -> None:
    op.create_table(
        "models",
        Column("name", Text, primary_key=True),
        Column("version", Integer, primary_key=True),
        Column("run", Integer, sa.ForeignKey("runs.id"), nullable=False, unique=True),
        Column("created_at", Double, nullable=False),
        Column("scores", JSON),
        Column("warnings", JSON, nullable=False),
        Column("reports", JSON, nullable=False),
        Column("onnx", LargeBinary, nullable=False),
    )
    op.create_table(
        "live",
        Column("name", Text, primary_key=True),
        Column("version", Integer, nullable=False),
        Column("chosen_after_run", Integer, nullable=False),
        sa.ForeignKeyConstraint(["name", "version"], ["models.name", "models.version"]),
    )
    op.create_table(
        "calibrations",
        Column("name", Text, primary_key=True),
        Column("device", Text, primary_key=True),
        Column("version", Integer, primary_key=True),
        Column("gains", JSON),
        Column("stored_at", Double, nullable=False),
        sa.ForeignKeyConstraint(["name", "version"], ["models.name", "models.version"]),
    )


def _run_key() -> Column[Any]:
    return Column("run", Integer, sa.ForeignKey("runs.id"), primary_key=True, autoincrement=False)
