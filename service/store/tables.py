"""The schema. A change here needs a migration; a test holds the two equal. Times are seconds since 1970."""

import sqlalchemy as sa
from sqlalchemy import Boolean, Column, Double, Integer, LargeBinary, Table, Text

metadata = sa.MetaData()
Json = sa.JSON(none_as_null=True)

# One row.
coordinator = Table(
    "coordinator",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("revision", sa.BigInteger, nullable=False),
    Column("admin_token_sha256", Text),  # the generated one
    Column("enroll_token_sha256", Text),  # null while enrolment is closed
    Column("configured_enroll_sha256", Text),  # the last one that a start brought, so a rotation outlives it
)

devices = Table(
    "devices",
    metadata,
    Column("name", Text, primary_key=True),
    Column("token_sha256", Text, nullable=False, unique=True),
    Column("enrolled_at", Double, nullable=False),
    Column("revoked_at", Double),
    Column("seen_at", Double),
    Column("online_until", Double, nullable=False),
    Column("protocol", Integer),
    Column("array", Text),
    Column("band_hz", Json),
    Column("trouble", Text),  # slow, refused
    Column("reason", Text),
    Column("report", Json),  # its last one
)

runs = Table(
    "runs",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("key", Text, nullable=False),
    Column("protocol", Integer, nullable=False),
    Column("recipe", Text, nullable=False),  # JSON, kept as text so that its parsed form can be cached
    Column("status", Text, nullable=False),
    Column("reason", Text),
    Column("phase", Text, nullable=False),  # preparing, gathering, open, frozen, ended
    Column("round", Integer, nullable=False),  # 0 before the first; the one after the recipe's last scores
    Column("admitting", Boolean, nullable=False),  # the open round is short and takes any fitting device
    Column("watched_at", Double),  # when a replica last looked at the open round; a gap is an outage
    Column("lease_holder", Text),
    Column("lease_until", Double),
    Column("failures", Integer, nullable=False),  # of the phase's heavy work
    Column("band_hz", Json),
    Column("covered_deg", Json, nullable=False),
    Column("went_live", Boolean),
    Column("live_version", Integer),  # the one that the final weights are scored against
    Column("created_at", Double, nullable=False),
    Column("finished_at", Double),
    sa.Index("runs_by_status", "status"),
)

# Apart from `runs`, since SQLite rewrites a whole row to change one column.
states = Table(
    "states",
    metadata,
    Column("run", sa.ForeignKey("runs.id"), primary_key=True, autoincrement=False),
    Column("round", Integer, nullable=False),  # the one that starts from it
    Column("weights", LargeBinary, nullable=False),
)

members = Table(
    "members",
    metadata,
    Column("run", sa.ForeignKey("runs.id"), primary_key=True),
    Column("device", Text, primary_key=True),
)

rounds = Table(
    "rounds",
    metadata,
    Column("run", sa.ForeignKey("runs.id"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("opened_at", Double, nullable=False),
    Column("closed_at", Double),
    Column("summary", Json),
)

# When its round closes, a posted task stays as the receipt.
tasks = Table(
    "tasks",
    metadata,
    Column("run", sa.ForeignKey("runs.id"), primary_key=True),
    Column("round", Integer, primary_key=True),
    Column("device", Text, primary_key=True),
    Column("status", Text, nullable=False),  # asked, posted, refused, missed
    Column("due_at", Double, nullable=False),  # the deadline; once refused, when it may be asked again
    Column("n_captures", Integer),
    sa.Index("tasks_by_status", "run", "round", "status"),
)

# Only those of rounds that have not closed.
updates = Table(
    "updates",
    metadata,
    Column("run", sa.ForeignKey("runs.id"), primary_key=True),
    Column("round", Integer, primary_key=True),
    Column("device", Text, primary_key=True),
    Column("body", LargeBinary, nullable=False),
)

models = Table(
    "models",
    metadata,
    Column("name", Text, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("run", sa.ForeignKey("runs.id"), nullable=False, unique=True),
    Column("created_at", Double, nullable=False),
    Column("scores", Json),
    Column("warnings", Json, nullable=False),
    Column("reports", Json, nullable=False),  # by device
    Column("onnx", LargeBinary, nullable=False),
)

live = Table(
    "live",
    metadata,
    Column("name", Text, primary_key=True),
    Column("version", Integer, nullable=False),
    Column("chosen_after_run", Integer, nullable=False),  # the newest run when an admin last chose
    sa.ForeignKeyConstraint(["name", "version"], ["models.name", "models.version"]),
)

calibrations = Table(
    "calibrations",
    metadata,
    Column("name", Text, primary_key=True),
    Column("device", Text, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("gains", Json),  # null where the device declined
    Column("stored_at", Double, nullable=False),
    sa.ForeignKeyConstraint(["name", "version"], ["models.name", "models.version"]),
)
