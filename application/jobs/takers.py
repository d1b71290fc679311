"""Whoever asks for jobs, and which of them gets which."""

import asyncio
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from application.jobs.leases import Leased
from domain.jobs.events import RunnerKind
from domain.jobs.request import JobRequest
from domain.jobs.routing import RoutingState
from domain.jobs.workers import WorkerReport, admits


@dataclass(eq=False)
class Taker:
    """A worker, or a pool's runner, with room for some jobs."""

    tenant: str
    worker_id: str
    report: WorkerReport
    room: int
    runner: RunnerKind = "worker"
    #: Lists of names or patterns, every one of which must admit a job's topic, or its pool.
    topic_limits: Sequence[list[str]] = ()
    pool_limits: Sequence[list[str]] = ()
    #: When it stops waiting, on the event loop's clock.
    until: float = 0
    reply: asyncio.Future[list[Leased]] = field(default_factory=asyncio.Future)

    def pool_for(
        self, request: JobRequest, routing: RoutingState, agents_pools: list[str]
    ) -> str | None:
        """The pool in which it would run the job: blank while there are none, None if it cannot."""
        report = self.report
        if not all(admits(topics, request.topic) for topics in (report.topics, *self.topic_limits)):
            return None
        if report.is_overloaded or not request.placement.items() <= report.labels.items():
            return None
        if not routing.pools:
            return "" if self.runner == "worker" else None
        for pool in routing.pools_for(request):
            if (
                (pool.status, pool.runner) == ("active", self.runner)
                and report.pool in ("", pool.name)
                and all(admits(pools, pool.name) for pools in (agents_pools, *self.pool_limits))
            ):
                return pool.name
        return None


def able_to_run(
    takers: Iterable[Taker], request: JobRequest, routing: RoutingState, agents_pools: list[str]
) -> dict[Taker, str]:
    """Those that could run the job, each with the pool in which it would."""
    pools = ((taker, taker.pool_for(request, routing, agents_pools)) for taker in takers)
    return {taker: pool for taker, pool in pools if pool is not None}


def best_of(takers: Iterable[Taker], request: JobRequest, given: dict[Taker, int]) -> Taker | None:
    """The one that the job prefers, or else the least loaded, of those that still have room."""
    preferred = request.labels.get("preferred_worker_id")
    return min(
        (taker for taker in takers if given.get(taker, 0) < taker.room and not taker.reply.done()),
        key=lambda taker: (taker.worker_id != preferred, taker.report.load + given.get(taker, 0)),
        default=None,
    )
