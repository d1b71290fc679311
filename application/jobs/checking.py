"""Bringing to policy the jobs that wait for it: those of workflows, copies and the throttled."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import msgspec
import structlog

from application.core.blobs import Blobs
from application.core.commands import Command, Transaction
from application.core.log import Clock, Log, Writer
from application.core.waiting import woken
from application.jobs.dispatcher import Candidate, Dispatcher
from application.jobs.governor import (
    Governor,
    Ruling,
    as_dispatcher,
    check_later,
    note_ruling,
    obey_or_deny,
    require_current,
    under_current_policy,
)
from application.jobs.lifecycle import abort, end_if_late
from application.jobs.ports import Queue
from application.jobs.routing import routing_in, routing_of
from application.jobs.schemas import SchemaCheck, submitted_fields
from domain.core.errors import Invalid, Unavailable
from domain.jobs.events import JobSubmitted
from domain.jobs.job import Job, JobRecord

log = structlog.get_logger()

_BATCH = 200
_IDLE_SECONDS = 0.5
_BUSY_PAUSE_SECONDS = 0.1


class AdmitJob(Command[None]):
    """Acts on policy's ruling, on a flaw that was found first, or on there being no answer."""

    id: str
    ruling: Ruling | None = None
    flaw: str = ""
    flaw_code: str = ""

    def decide(self, tx: Transaction) -> None:
        job = tx.get(Job, self.id)
        if job.state.state != "PENDING" or end_if_late(tx, job):
            return
        if self.flaw:
            abort(tx, job, "FAILED", self.flaw, self.flaw_code, dead_letter=True)
        elif self.ruling:
            require_current(tx, self.ruling)
            note_ruling(job, self.ruling, "throttled" if job.state.decision else "first")
            obey_or_deny(tx, job)
        else:
            check_later(tx, job)


def admit_at_once(tx: Transaction, governor: Governor, id: str) -> None:
    """Spares a new job its round with the `Checker`, if that takes no I/O and next to no time."""
    job, topics = tx.get(Job, id), routing_in(tx).topics
    topic = topics.get(job.state.topic)
    if topics and (not topic or topic.status == "disabled" or topic.input_schema_id):
        return
    with tx.acting(caller=as_dispatcher(tx.caller.tenant).caller):
        if ruling := governor.judge_at_once(tx, job.state):
            note_ruling(job, ruling, "first")
            obey_or_deny(tx, job)


@dataclass
class Checker:
    log: Log
    writer: Writer
    clock: Clock
    blobs: Blobs
    queue: Queue
    governor: Governor
    dispatcher: Dispatcher
    schemas: SchemaCheck

    def __post_init__(self) -> None:
        self._requested = asyncio.Event()
        self.log.on_commit([JobSubmitted], self._requested.set)

    async def step(self) -> None:
        jobs = await self.queue.unchecked(self.clock.now(), _BATCH)
        for tenant in {job.tenant for job in jobs}:
            await self._check_all(tenant, [job for job in jobs if job.tenant == tenant])
        if not jobs:  # Most jobs are admitted as they come, so a busy replica looks less often.
            await asyncio.sleep(self.writer.load * _BUSY_PAUSE_SECONDS)
        if len(jobs) < _BATCH:
            await woken(self._requested, _IDLE_SECONDS)

    async def _check_all(self, tenant: str, jobs: Sequence[JobRecord]) -> None:
        inputs = await self.blobs.read_kept(tenant, [job.input for job in jobs])
        payloads = [inputs.get(job.input, b"null") for job in jobs]

        async def attempt(fresh: bool) -> None:
            commands = await asyncio.gather(*map(self._command, jobs, payloads, repeat(fresh)))
            origins = (as_dispatcher(tenant, job.trace_id) for job in jobs)
            admitting = asyncio.gather(
                *map(self.writer.execute, commands, origins), return_exceptions=True
            )
            candidates = [
                Candidate(job.id, job.request, payload, command.ruling)
                for job, payload, command in zip(jobs, payloads, commands, strict=True)
                if command.ruling
            ]
            await self.dispatcher.expect(tenant, candidates)
            for outcome in await admitting:
                if isinstance(outcome, BaseException):
                    raise outcome

        await under_current_policy(attempt)

    async def _command(self, job: JobRecord, payload: bytes, fresh: bool) -> AdmitJob:
        try:
            await self._require_well_formed(job, payload)
            ruling = await self.governor.judge(
                job.tenant, job.id, job.request, payload, job.user_id, fresh=fresh
            )
        except Invalid as flaw:
            code = flaw.details.get("error_code", "invalid")
            return AdmitJob(id=job.id, flaw=flaw.message, flaw_code=code)
        except Exception as error:  # It must not hold up the jobs behind it.
            is_bug = not isinstance(error, Unavailable)
            log.warning("policy gave no answer", job=job.id, error=str(error), exc_info=is_bug)
            return AdmitJob(id=job.id)
        return AdmitJob(id=job.id, ruling=ruling)

    async def _require_well_formed(self, job: JobRecord, payload: bytes) -> None:
        routing = await routing_of(self.log, job.tenant)
        routing.require_open(job.topic)
        if (topic := routing.topics.get(job.topic)) and topic.input_schema_id:
            fields = msgspec.json.decode(payload)
            fields = fields if job.request.step_id else submitted_fields(fields)
            await self.schemas.require(job.tenant, topic.input_schema_id, fields, "input")
