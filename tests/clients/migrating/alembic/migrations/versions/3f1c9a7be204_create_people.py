"""Create people and plans."""

from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import op

revision = "3f1c9a7be204"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "people",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String(200), nullable=False),
        sa.Column("status", sa.String(10), nullable=False, server_default="a"),
        sa.CheckConstraint("status IN ('a', 'b')", name="people_status"),
    )
    plans = op.create_table(
        "plans",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("code", sa.String(20), nullable=False, unique=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
    )
    op.bulk_insert(plans, [{"code": code, "created_at": datetime.now(UTC)} for code in ("free", "pro")])
