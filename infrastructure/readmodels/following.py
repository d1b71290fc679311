"""Bringing read models up to date from the log, outside the writer's transaction."""

import asyncio

from application.core.vault import Vault
from application.core.waiting import woken
from domain.core.dispatch import Rules
from infrastructure.log.reader import PostgresLog
from infrastructure.log.recorder import Recorder, as_json
from infrastructure.postgres import BATCH_PLANS, Connection, Postgres
from infrastructure.readmodels.catalog import shape_of
from infrastructure.readmodels.rows import RowChanges
from projections.core.projection import Changes, Projection

PAGE = 2000
#: Roll-ups are much cheaper in large batches, and nobody waits on them.
_GATHER_SECONDS = 0.25


def checkpoint_name(projection: Projection) -> str:
    return f"projection/{projection.name}"


def project_page(
    connection: Connection,
    vault: Vault,
    rules: Rules[Changes],
    after: int,
    schema: str,
    log: PostgresLog | None = None,
) -> tuple[int, bool]:
    """Projects the next events. Returns the position reached, and whether more are waiting."""
    recent = log.read_recent(after, rules.by_type, PAGE) if log else None
    events, position = recent or Recorder(connection, vault).read(after, rules.by_type, PAGE)
    for sql, rows in RowChanges(rules, events).take(schema):
        connection.execute(sql, as_json(rows))
    return position, len(events) == PAGE


class Follower:
    """Runs on every replica. Whichever locks the checkpoint's row does the work."""

    def __init__(
        self, projection: Projection, database: Postgres, vault: Vault, log: PostgresLog
    ) -> None:
        self._projection = projection
        self._shape = shape_of(projection)
        self._database = database
        self._vault = vault
        self._log = log
        self._grew = asyncio.Event()
        log.enrol(projection.on.by_type, self._grew.set)

    async def step(self) -> None:
        if not await self._database.run(self._advance):
            await woken(self._grew, 2)
            await asyncio.sleep(_GATHER_SECONDS)

    def _advance(self, connection: Connection) -> bool:
        name = checkpoint_name(self._projection)
        with connection.transaction():
            connection.execute(BATCH_PLANS.replace("SET", "SET LOCAL"))
            row = connection.execute(
                "SELECT position FROM checkpoints WHERE name = %s AND shape = %s"
                " AND position < (SELECT max(position) FROM events) FOR UPDATE SKIP LOCKED",
                [name, self._shape],
            ).fetchone()
            if row is None:
                return False
            rules = self._projection.on
            position, more = project_page(
                connection, self._vault, rules, row[0], "read_models", self._log
            )
            connection.execute(
                "UPDATE checkpoints SET position = %s WHERE name = %s", [position, name]
            )
            return more
