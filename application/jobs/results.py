"""Taking in what came of an attempt: checked by schema and output rules, recorded and charged."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Literal

import msgspec

from application.core.commands import Command, Transaction
from application.core.log import Log, Origin, Writer
from application.jobs.billing import Estimate
from application.jobs.governor import Governor
from application.jobs.leases import LOST_TOO_OFTEN
from application.jobs.lifecycle import end, time_run
from application.jobs.routing import routing_of
from application.jobs.schemas import SchemaCheck
from application.policy.engine import PolicyEngine
from domain.core.errors import Conflict, Invalid, Unavailable
from domain.core.values import Value, replace
from domain.jobs.events import Ending, JobEnded, Outcome, Status
from domain.jobs.job import Job, JobState
from domain.policy.decisions import OutputDecision, PolicyRequest
from domain.policy.evaluator import OutputCheck

ResultStatus = Literal[
    "succeeded", "failed", "failed_retryable", "failed_fatal", "cancelled", "timeout", "denied"
]
_ENDINGS: dict[str, Ending] = {
    "succeeded": "SUCCEEDED",
    "cancelled": "CANCELLED",
    "timeout": "TIMEOUT",
    "denied": "DENIED",
}
#: Moves a job's run on from the job's end.
TellRun = Callable[[Transaction, JobEnded], None]


class Result(Value):
    status: ResultStatus
    #: JSON.
    content: bytes | None = None
    error: str = ""
    error_code: str = ""
    artifact_ptrs: list[str] = []
    #: When it ran, where a runner knows that better than we do.
    ran: tuple[datetime, datetime] | None = None


class Finished(Value, omit_defaults=True):
    job_id: str
    state: Status
    #: The job had already ended.
    ignored: bool = False


def lease_lost(job_id: str) -> Conflict:
    return Conflict(f"this is not the present lease of job {job_id}", code="lease_lost")


class FinishJob(Command[Finished]):
    job_id: str
    attempt: int
    result: Result
    safety: OutputDecision | None = None
    #: What may be shown of the content, if not all of it.
    masked: bytes | None = None
    tell_run: TellRun | None = None

    def decide(self, tx: Transaction) -> Finished:
        job = tx.get(Job, self.job_id)
        state, result = job.state, self.result
        if not state.is_on(self.attempt):
            if state.attempts != self.attempt or not _ended_under_lease(state):
                raise lease_lost(job.id)
            return Finished(job_id=job.id, state=state.state, ignored=True)
        ending, outcome = _ENDINGS.get(result.status, "FAILED"), self._outcome(tx, job)
        if self.safety and self.safety.withholds and ending == "SUCCEEDED":
            ending = "OUTPUT_QUARANTINED"
            outcome = replace(outcome, error=self.safety.reason, error_code="output_quarantined")
        is_dead = ending != "SUCCEEDED" and result.status != "failed_retryable"
        dead_letter = (outcome.error_code or ending.lower()) if is_dead else ""
        with tx.acting(correlation_id=state.trace_id):
            ran = result.ran or time_run(tx, state)
            end_it = partial(end, tx, job, ending, outcome, ran, dead_letter=dead_letter)
            if self.tell_run and state.request.run_id:
                with tx.if_possible():
                    self.tell_run(tx, end_it(is_run_told=True))
            if not job.state.has_ended:
                end_it()
        return Finished(job_id=job.id, state=ending)

    def _outcome(self, tx: Transaction, job: Job) -> Outcome:
        result = self.result
        shown = original = "" if result.content is None else tx.put_blob(result.content, job.stream)
        if self.safety and self.safety.withholds:
            shown = ""
        elif self.masked is not None:
            shown = tx.put_blob(self.masked, job.stream)
        return Outcome(
            result=shown,
            original="" if original == shown else original,
            error=result.error,
            error_code=result.error_code,
            is_fatal=result.status == "failed_fatal",
            output_safety=self.safety,
            artifact_ptrs=result.artifact_ptrs,
        )


def _ended_under_lease(state: JobState) -> bool:
    """As opposed to after its lease was lost."""
    was_lost = state.outcome and state.outcome.error_code == LOST_TOO_OFTEN
    return state.has_ended and state.last_state in ("DISPATCHED", "RUNNING") and not was_lost


class Results:
    def __init__(
        self,
        log: Log,
        writer: Writer,
        engine: PolicyEngine,
        governor: Governor,
        schemas: SchemaCheck,
    ) -> None:
        self._log = log
        self._writer = writer
        self._engine = engine
        self._governor = governor
        self._schemas = schemas
        #: How often in a row output rules could not be evaluated.
        self.failures = 0
        #: Spares a run the commit in which its process manager would tell it.
        self.tell_run: TellRun | None = None

    async def finish(self, origin: Origin, job: JobState, attempt: int, result: Result) -> Finished:
        tenant = origin.caller.tenant
        result = await self._checked_by_schema(tenant, job, result)
        if result.error:
            error = await self.screened(tenant, job, result.error.encode(errors="replace"))
            result = replace(result, error=error.decode(errors="replace").replace("\0", ""))
        command = FinishJob(job_id=job.id, attempt=attempt, result=result, tell_run=self.tell_run)
        if result.content is not None:
            try:
                check = await self._checked_by_rules(tenant, job, result.content, result.status)
            except Unavailable:
                self.failures += 1
                raise
            self.failures = 0
            if check and check.safety.rule_id:
                command = replace(command, safety=check.safety, masked=check.redacted)
        return await self._writer.execute(command, origin)

    async def _checked_by_rules(
        self, tenant: str, job: JobState, content: bytes, status: ResultStatus
    ) -> OutputCheck | None:
        if not (await self._engine.current(tenant)).output_rules:
            return None
        asked = await self._question(tenant, job)
        return await self._engine.check_output(asked, content, has_error=status != "succeeded")

    async def screened(self, tenant: str, job: JobState, text: bytes) -> bytes:
        """An error or a log, without what output rules would find in a result."""
        asked = await self._question(tenant, job)
        safety, masked = await self._engine.check_output(
            asked, text, content_type="text/plain", has_error=True
        )
        if safety.withholds and safety.findings:
            return f"withheld by output rule {safety.rule_id}".encode()
        return masked if masked is not None and safety.findings else text

    async def _question(self, tenant: str, job: JobState) -> PolicyRequest:
        return await self._governor.question(tenant, job.id, job.request, Estimate())

    async def _checked_by_schema(self, tenant: str, job: JobState, result: Result) -> Result:
        topic = (await routing_of(self._log, tenant)).topics.get(job.topic)
        if not (topic and topic.output_schema_id and result.status == "succeeded"):
            return result
        try:
            value = msgspec.json.decode(result.content or b"null")
            await self._schemas.require(tenant, topic.output_schema_id, value, "result")
        except Invalid as flaw:
            return replace(result, status="failed_fatal", error=flaw.message, error_code=flaw.code)
        return result
