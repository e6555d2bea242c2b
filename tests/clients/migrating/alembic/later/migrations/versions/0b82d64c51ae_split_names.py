"""Split people's names."""

import sqlalchemy as sa
from alembic import op

revision = "0b82d64c51ae"
down_revision = "3f1c9a7be204"

PARTS = ("first_name", "last_name")


def upgrade() -> None:
    for part in PARTS:
        op.add_column("people", sa.Column(part, sa.String(200)))
    people = sa.table("people", *map(sa.column, ("id", "name", *PARTS)))
    for person in op.get_bind().execute(sa.select(people).order_by(people.c.id)).all():
        if " " not in person.name:
            raise ValueError(f"cannot split {person.name}")
        first, last = person.name.split(" ", 1)
        op.execute(people.update().where(people.c.id == person.id).values(first_name=first, last_name=last))
    for part in PARTS:
        op.alter_column("people", part, nullable=False)
    op.drop_column("people", "name")
