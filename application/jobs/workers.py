"""What a worker does: it leases jobs, keeps them by heartbeats, and reports their results."""

from collections.abc import Collection
from datetime import timedelta
from typing import NamedTuple

from application.core.log import Clock, Log, Origin
from application.jobs.ports import Presence, Queue
from application.jobs.results import Finished, Result, Results
from application.jobs.takers import Taker
from application.operations.licence import terms_of
from domain.core.errors import Forbidden, NotFound
from domain.core.values import Value
from domain.jobs.job import Attempt, Job
from domain.jobs.workers import Agent, WorkerCredential, WorkerReport, admits
from domain.operations.licence import UNLIMITED

#: For how long a worker that does not name its leases is told of a job that it has lost.
_TOLD_FOR = timedelta(minutes=5)


class Cancellation(Value):
    job_id: str
    reason: str


class Renewal(NamedTuple):
    extended: list[str]
    cancellations: list[Cancellation]


class Workers:
    def __init__(
        self,
        log: Log,
        clock: Clock,
        queue: Queue,
        presence: Presence,
        results: Results,
    ) -> None:
        self._log = log
        self._clock = clock
        self._queue = queue
        self._presence = presence
        self._results = results

    async def taker(
        self, tenant: str, worker_id: str, report: WorkerReport, room: int, *, is_bound: bool
    ) -> Taker:
        """One that `is_bound` by its credential gets only what that, and its agent, allow."""
        if (licensed := (await terms_of(self._log)).limits).max_workers != UNLIMITED:
            live = {worker.worker_id for worker in await self._presence.workers(tenant)}
            if worker_id not in live:
                licensed.require("max_workers", len(live) + 1)
        taker = Taker(tenant, worker_id, report, room)
        grant = await self._log.state(WorkerCredential, tenant, worker_id) if is_bound else None
        if grant is None:
            return taker
        agent = await self._log.state(Agent, tenant, grant.agent_id) if grant.agent_id else None
        taker.topic_limits = [grant.allowed_topics, agent.allowed_topics if agent else []]
        taker.pool_limits = [grant.allowed_pools, agent.allowed_pools if agent else []]
        for topic in report.topics:
            if "*" not in topic and not all(admits(t, topic) for t in taker.topic_limits):
                raise Forbidden(f"worker {worker_id!r} may not take topic {topic!r}")
        if report.pool and not all(admits(pools, report.pool) for pools in taker.pool_limits):
            raise Forbidden(f"worker {worker_id!r} may not join pool {report.pool!r}")
        return taker

    async def renew(
        self, tenant: str, worker_id: str, named: Collection[Attempt] | None
    ) -> Renewal:
        """Extends the named leases, or with none named, all that the worker holds."""
        held = set(await self._queue.held_by(tenant, worker_id))
        kept = held if named is None else held.intersection(named)
        await self._presence.renew(kept)
        since = self._clock.now() - _TOLD_FOR
        stopped = dict(await self._queue.taken_from(tenant, worker_id, since))
        lost = list(stopped) if named is None else [a.job_id for a in named if a not in held]
        return Renewal(
            sorted(attempt.job_id for attempt in kept),
            [Cancellation(job_id=id, reason=stopped.get(id, "lease_lost").lower()) for id in lost],
        )

    async def report(self, origin: Origin, attempt: Attempt, result: Result) -> Finished:
        tenant, job_id, number = attempt
        job = self._log.recall(Job, tenant, job_id) or await self._queue.find(tenant, job_id)
        if job is None:
            raise NotFound(f"job {job_id!r} not found")
        return await self._results.finish(origin, job, number, result)
