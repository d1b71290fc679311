"""The queries behind dispatch. Each reads one partial index, however many jobs there are."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

from domain.core.codec import decoder
from domain.jobs.job import Attempt, JobRecord, JobState
from projections.core.queries import Database
from projections.jobs.jobs import AWAITING_APPROVAL, LEASED, QUEUED, STOPPED, UNCHECKED

# Given a value as a subquery, Postgres plans once and not for each call.
_READY = "(not_before IS NULL OR not_before <= (SELECT %s::timestamptz))"
_FRONT = (
    "SELECT id, lane, rank, position FROM jobs"
    f" WHERE tenant = (SELECT %s::text) AND {QUEUED} AND {_READY}"
)
# Postgres has no skip scan, so this hops from each lane to the next.
_HEADS = f"""
    WITH RECURSIVE head AS (
        ({_FRONT} ORDER BY lane, rank, position LIMIT 1)
        UNION ALL
        SELECT next.* FROM head, LATERAL (
            {_FRONT} AND lane > head.lane ORDER BY lane, rank, position LIMIT 1) next)
    SELECT id FROM head ORDER BY rank, position
"""
_FRONTS = f"""
    SELECT id FROM unnest((SELECT %s::text[])) wanted, LATERAL (
        {_FRONT} AND lane = wanted ORDER BY rank, position LIMIT (SELECT %s::int)) t
    ORDER BY rank, position
"""
_COUNTS = " UNION ALL ".join(
    f"SELECT state, count(*) FROM jobs WHERE {condition} AND {{tenant}} GROUP BY state"
    for condition in (UNCHECKED, QUEUED, LEASED, f"{AWAITING_APPROVAL} AND NOT is_gate")
)


class QueueReader:
    def __init__(self, database: Database, recall: Callable[[str, str], JobState | None]) -> None:
        """`recall` gives a tenant's job if it is in memory."""
        self._database = database
        self._recall = recall

    async def _where(self, condition: str, *parameters: Any) -> list[JobRecord]:
        sql = f"SELECT row_to_json(t)::text FROM jobs t WHERE {condition}"
        decode = decoder(JobRecord).decode
        return [decode(row) for (row,) in await self._database.fetch(sql, parameters)]

    async def _queued(self, tenant: str, sql: str, *parameters: Any) -> list[JobState]:
        """The jobs whose ids a query gives. Only those that are not in memory are read whole."""
        jobs = {
            id: self._recall(tenant, id) for (id,) in await self._database.fetch(sql, parameters)
        }
        if missing := [id for id, job in jobs.items() if not job or job.state != "SCHEDULED"]:
            found = await self._where("id = ANY(%s) AND tenant = %s", missing, tenant)
            jobs |= {job.id: job for job in found}
        return [job for job in jobs.values() if job and job.state == "SCHEDULED"]

    async def _attempts(self, condition: str, *parameters: Any) -> list[Attempt]:
        sql = f"SELECT tenant, id, attempts FROM jobs WHERE {LEASED} AND {condition}"
        return [Attempt(*row) for row in await self._database.fetch(sql, parameters)]

    async def find(self, tenant: str, id: str) -> JobRecord | None:
        return next(iter(await self._where("id = %s AND tenant = %s", id, tenant)), None)

    async def unchecked(self, now: datetime, limit: int) -> list[JobRecord]:
        return await self._where(f"{UNCHECKED} AND {_READY} ORDER BY position LIMIT {limit:d}", now)

    async def heads(self, tenant: str, now: datetime) -> list[JobState]:
        return await self._queued(tenant, _HEADS, tenant, now, tenant, now)

    async def fronts(
        self, tenant: str, lanes: Sequence[str], now: datetime, limit: int
    ) -> list[JobState]:
        return await self._queued(tenant, _FRONTS, list(lanes), tenant, now, limit)

    async def counts(self, tenant: str | None) -> dict[str, int]:
        sql = _COUNTS.format(tenant="tenant = %s" if tenant else "true")
        found = dict(await self._database.fetch(sql, [tenant] * sql.count("%s")))
        states = ("PENDING", "APPROVAL_REQUIRED", "SCHEDULED", "DISPATCHED", "RUNNING")
        return {state: found.get(state, 0) for state in states}

    async def count_leased(self, tenant: str, pool: str | None = None) -> int:
        return len(await self._attempts("tenant = %s AND pool = coalesce(%s, pool)", tenant, pool))

    async def with_runners(self) -> list[JobRecord]:
        return await self._where(f"{LEASED} AND runner <> 'worker'")

    async def held_by(self, tenant: str, worker_id: str) -> list[Attempt]:
        mine = "tenant = %s AND worker_id = %s AND runner = 'worker'"
        return await self._attempts(mine, tenant, worker_id)

    async def taken_from(
        self, tenant: str, worker_id: str, since: datetime
    ) -> list[tuple[str, str]]:
        return await self._database.fetch(
            f"SELECT id, state FROM jobs WHERE {STOPPED} AND worker_id = %s AND ended_at >= %s"
            " AND tenant = %s AND last_state = 'RUNNING'",
            [worker_id, since, tenant],
        )

    async def leased_before(self, time: datetime) -> list[Attempt]:
        return await self._attempts("runner = 'worker' AND leased_at < %s", time)

    async def out_of_time(self, now: datetime) -> list[Attempt]:
        limit = "(limits->>'max_runtime_ms')::bigint * interval '1 millisecond'"
        return await self._attempts(f"started_at + {limit} <= %s", now)

    async def pools_to_tend(self) -> list[tuple[str, str]]:
        return await self._database.fetch(
            "SELECT tenant, name FROM pools WHERE status = 'draining' OR runner <> 'worker'"
        )
