"""Governed jobs, and the workers and runners that run them."""

from datetime import timedelta
from functools import partial

from redis import RedisError

from application.core.blobs import Blobs
from application.jobs.approvals import Approvals
from application.jobs.checking import Checker
from application.jobs.credentials import worker_calling_with
from application.jobs.dispatcher import Dispatcher
from application.jobs.driver import Driver
from application.jobs.governor import Governor
from application.jobs.ports import Presence, Queue
from application.jobs.reaper import Reaper, timers
from application.jobs.results import Results
from application.jobs.runners import Runners
from application.jobs.schemas import SchemaCheck
from application.jobs.settings import JobSettings
from application.jobs.submission import Submissions
from application.jobs.supervisor import Supervisor
from application.jobs.workers import Workers
from application.policy.engine import PolicyEngine
from domain.jobs.job import Job
from domain.jobs.tokens import TOKEN_PREFIX
from infrastructure.background import repeat, running
from infrastructure.managers.leadership import SELECT_REPLICAS
from infrastructure.metrics import Gauge
from infrastructure.presence import PostgresPresence
from interfaces.http.core.call import Gate
from interfaces.http.jobs import (
    agents,
    approvals,
    dead_letters,
    jobs,
    leases,
    routing,
    status,
    storage,
    workers,
)
from interfaces.root.parts import Context, Parts
from projections.jobs import jobs as job_table
from projections.jobs import registry
from projections.jobs.queue import QueueReader

#: A waiting worker is heard from only as often as its long poll ends.
_WORKER_GONE_AFTER = timedelta(milliseconds=leases.MAX_WAIT_MS, seconds=10)
_WORKER_PATHS = ["/api/v1/workers/{id}/", "/api/v1/jobs", "/api/v1/artifacts"]


async def wire(parts: Parts) -> None:
    services, settings = parts.services, parts.settings.jobs
    log, writer, clock, vault = services.log, services.writer, services.clock, services.vault
    blobs, engine = services[Blobs], services[PolicyEngine]
    log.keep_in_memory(Job)
    queue = QueueReader(parts.database, partial(log.recall, Job))
    presence = PostgresPresence(parts.database, clock, _WORKER_GONE_AFTER)
    governor, schemas, runners = (
        Governor(log, writer, engine),
        SchemaCheck(log, settings),
        Runners(),
    )
    results = Results(log, writer, engine, governor, schemas)
    dispatcher = Dispatcher(log, writer, clock, blobs, queue, governor)
    services.provide(JobSettings, settings)
    services.provide(Queue, queue)
    services.provide(Presence, presence)
    services.provide(Runners, runners)
    services.provide(Governor, governor)
    services.provide(Results, results)
    services.provide(Dispatcher, dispatcher)
    submissions = Submissions(log, writer, clock, queue, governor, dispatcher, schemas, settings)
    services.provide(Submissions, submissions)
    services.provide(Approvals, Approvals(writer, blobs, governor))
    services.provide(Workers, Workers(log, clock, queue, presence, results))
    services[Gate].accept(
        TOKEN_PREFIX, partial(worker_calling_with, log, vault), paths=_WORKER_PATHS
    )

    manager, lease = timers(), timedelta(seconds=settings.lease_seconds)
    manager.every(0)(Checker(log, writer, clock, blobs, queue, governor, dispatcher, schemas).step)
    manager.every(0.5)(Reaper(log, writer, clock, queue, presence, lease).sweep)
    manager.every(600)(presence.forget_the_gone)
    driver = Driver(log, writer, clock, vault, blobs, results)
    parts.managers += [manager, Supervisor(log, queue, dispatcher, driver, runners).manager]
    await parts.lifetime.enter_async_context(running(repeat("dispatching", dispatcher.step)))
    _wire_status(parts, queue, presence)


def _wire_status(parts: Parts, queue: Queue, presence: Presence) -> None:
    async def redis_error() -> str:
        try:
            await parts.redis.ping()
        except RedisError as error:
            return str(error) or type(error).__name__
        return ""

    async def figures() -> list[Gauge]:
        return [
            Gauge(
                "waiting_leases",
                "Lease requests that wait here.",
                parts.services[Dispatcher].waiting,
            ),
            Gauge(
                "jobs_unfinished", "Jobs in the queue, by state.", await queue.counts(None), "state"
            ),
            Gauge(
                "workers", "Workers that were heard from lately.", len(await presence.workers(None))
            ),
        ]

    replicas = partial(parts.database.fetch, SELECT_REPLICAS)
    this = status.ThisReplica(parts.replica_id, parts.services.clock.now(), redis_error, replicas)
    parts.services.provide(status.ThisReplica, this)
    parts.metrics.gauges(figures)


_MODULES = (jobs, dead_letters, approvals, workers, leases, routing, agents, storage, status)
CONTEXT = Context(
    routes=[module.routes for module in _MODULES],
    projections=[job_table.projection, registry.projection],
    wire=wire,
)
