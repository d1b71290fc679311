"""Matches the queue with those who wait for jobs on this replica, many at a time."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from application.core.blobs import Blobs
from application.core.log import Clock, Log, Writer
from application.core.waiting import woken
from application.jobs.governor import Governor, Ruling, StalePolicy, as_dispatcher
from application.jobs.leases import Leased, LeaseJobs, Offer
from application.jobs.ports import Queue
from application.jobs.routing import routing_of
from application.jobs.takers import Taker, able_to_run, best_of
from domain.jobs.events import JobRequeued, JobScheduled
from domain.jobs.job import JobState
from domain.jobs.request import RANKS, JobRequest
from domain.jobs.routing import PoolDefined, TopicMapped, TopicRegistered

#: For what no event announces, such as the end of a backoff.
_POLL_SECONDS = 0.5
#: How long past its time a taker waits for rounds in which offers come to nothing.
_GRACE_SECONDS = 5
_MAX_PER_ROUND = 500


class Candidate(NamedTuple):
    """A job, with what policy says of it now."""

    id: str
    request: JobRequest
    input: bytes
    ruling: Ruling


class _Match(NamedTuple):
    job: Candidate
    taker: Taker
    pool: str


class Dispatcher:
    """One round serves all who wait with three queries and one commit.

    Replicas may offer the same job at once: the command gives it to one, and the other goes on.
    """

    def __init__(
        self, log: Log, writer: Writer, clock: Clock, blobs: Blobs, queue: Queue, governor: Governor
    ) -> None:
        self._log = log
        self._writer = writer
        self._clock = clock
        self._blobs = blobs
        self._queue = queue
        self._governor = governor
        self._takers: list[Taker] = []
        self._changed = asyncio.Event()
        #: Between rounds, when the last one left nothing in the queue for those who still wait.
        self._is_resting = False
        self._handovers: set[asyncio.Task[None]] = set()
        news = (JobScheduled, JobRequeued, PoolDefined, TopicMapped, TopicRegistered)
        log.on_commit(news, self._changed.set)

    @property
    def waiting(self) -> int:
        return len(self._takers)

    def lease(self, taker: Taker, wait_seconds: float = 0) -> asyncio.Future[list[Leased]]:
        """Its jobs, as soon as there is one, or none when the time is up."""
        taker.until = asyncio.get_running_loop().time() + wait_seconds
        self._takers.append(taker)
        self._changed.set()
        return taker.reply

    def withdraw(self, taker: Taker) -> None:
        """Ends its wait. It still gets any jobs that are being leased to it."""
        if not taker.reply.done():
            taker.until = taker.room = 0
            self._changed.set()

    async def expect(self, tenant: str, jobs: Sequence[Candidate]) -> None:
        """Call it in the turn of the event loop in which the commands that queue them are sent.

        A worker that is idle then gets its job in the same commit, and not in a round after it.
        """
        routing = await routing_of(self._log, tenant)
        if not self._is_resting or self._changed.is_set():
            return
        idle = [taker for taker in self._takers if taker.tenant == tenant]
        matches, given = list[_Match](), dict[Taker, int]()
        for job in sorted(jobs if idle else (), key=lambda job: RANKS[job.request.priority]):
            if job.ruling.decision.allows and not job.request.agent_id:
                able = able_to_run(idle, job.request, routing, [])
                if taker := best_of(able, job.request, given):
                    given[taker] = given.get(taker, 0) + 1
                    matches.append(_Match(job, taker, able[taker]))
        if matches:
            self._takers = [taker for taker in self._takers if taker not in given]
            self._handovers.add(task := asyncio.create_task(self._hand_over(tenant, matches)))
            task.add_done_callback(self._handovers.discard)

    async def _hand_over(self, tenant: str, matches: list[_Match]) -> None:
        """Whatever comes to nothing here is left to the next round, which also reports failures."""
        given: dict[Taker, list[Leased]] = {}
        with suppress(Exception):
            given = await self._lease(tenant, matches, is_early=True)
        for taker in dict.fromkeys(match.taker for match in matches):
            if taker not in given:
                self._takers.append(taker)
                self._changed.set()
            elif not taker.reply.done():
                taker.reply.set_result(given[taker])

    async def step(self) -> None:
        by_tenant: dict[str, list[Taker]] = {}
        for taker in self._takers:
            by_tenant.setdefault(taker.tenant, []).append(taker)
        await asyncio.gather(*(self._serve(tenant, some) for tenant, some in by_tenant.items()))
        self._takers = [taker for taker in self._takers if not taker.reply.done()]
        now = asyncio.get_running_loop().time()
        pause = min((min(t.until - now, _POLL_SECONDS) for t in self._takers), default=60)
        self._is_resting = True
        await woken(self._changed, pause)
        self._is_resting = False

    async def _serve(self, tenant: str, takers: list[Taker]) -> None:
        failure, given, is_settled = None, dict[Taker, list[Leased]](), True
        try:
            matches = await self._match(tenant, takers)
            given = await self._lease(tenant, matches) if matches else {}
            is_settled = sum(map(len, given.values())) == len(matches) < _MAX_PER_ROUND
        except StalePolicy:
            is_settled = False
            await asyncio.sleep(0.05)
        except Exception as error:
            failure = error
        if not is_settled:  # Some offers came to nothing, and other jobs may wait behind them.
            self._changed.set()
        now = asyncio.get_running_loop().time()
        for taker in takers:
            if taker.reply.done():
                continue
            if failure:
                taker.reply.set_exception(failure)
            elif taker in given or now >= taker.until + (0 if is_settled else _GRACE_SECONDS):
                taker.reply.set_result(given.get(taker, []))

    async def _match(self, tenant: str, takers: Sequence[Taker]) -> list[_Match]:
        if not (lanes := await self._lanes(tenant, takers)):
            return []
        able = {taker for pools in lanes.values() for taker in pools}
        room = min(sum(taker.room for taker in able), _MAX_PER_ROUND)
        running: int | None = None
        chosen, given = list[tuple[JobState, Taker]](), dict[Taker, int]()
        for job in await self._queue.fronts(tenant, list(lanes), self._clock.now(), room):
            if limit := job.limits and job.limits.max_concurrent_jobs:
                running = await self._queue.count_leased(tenant) if running is None else running
                if running + len(chosen) >= limit:
                    continue
            if taker := best_of(lanes[job.lane], job.request, given):
                given[taker] = given.get(taker, 0) + 1
                chosen.append((job, taker))
                if len(chosen) == room:
                    break
        inputs = await self._blobs.read_kept(tenant, [job.input for job, _ in chosen])
        return [
            _Match(
                await self._judged(tenant, job, inputs.get(job.input)),
                taker,
                lanes[job.lane][taker],
            )
            for job, taker in chosen
        ]

    async def _judged(self, tenant: str, job: JobState, input: bytes | None) -> Candidate:
        ruling = await self._governor.judge_again(tenant, job, input)
        return Candidate(job.id, job.request, input or b"null", ruling)

    async def _lanes(self, tenant: str, takers: Sequence[Taker]) -> dict[str, dict[Taker, str]]:
        """For each lane with a job in it, who can run its jobs, and in which pool."""
        routing, lanes = await routing_of(self._log, tenant), {}
        for head in await self._queue.heads(tenant, self._clock.now()):
            agent = await self._governor.agent_of(tenant, head.request)
            allowed = agent.allowed_pools if agent else []
            if able := able_to_run(takers, head.request, routing, allowed):
                lanes[head.lane] = able
                if len(lanes) == _MAX_PER_ROUND:
                    break
        return lanes

    async def _lease(
        self, tenant: str, matches: list[_Match], *, is_early: bool = False
    ) -> dict[Taker, list[Leased]]:
        offers = [
            Offer(
                job_id=job.id,
                worker_id=taker.worker_id,
                pool=pool,
                runner=taker.runner,
                ruling=job.ruling,
            )
            for job, taker, pool in matches
        ]
        command = LeaseJobs(offers=offers, is_early=is_early)
        states = await self._writer.execute(command, as_dispatcher(tenant))
        given: dict[Taker, list[Leased]] = {}
        for match, state in zip(matches, states, strict=True):
            if state:
                given.setdefault(match.taker, []).append(Leased(state, match.job.input))
        return given
