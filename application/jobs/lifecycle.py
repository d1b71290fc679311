"""How a job begins and ends. Other contexts call these, and hear back by `JobEnded`."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from application.core.commands import Command, Transaction
from application.jobs.billing import close_bill
from application.jobs.labelling import labelled
from application.jobs.routing import routing_in
from domain.core.errors import Conflict
from domain.core.values import Value, replace
from domain.jobs.approval import ApprovalStatus
from domain.jobs.events import (
    DeadlineSet,
    Ending,
    JobEnded,
    JobSubmitted,
    Outcome,
    Status,
)
from domain.jobs.job import Job, JobState
from domain.jobs.request import JobRequest

PAYLOADS_KEPT = timedelta(hours=24)
DEAD_LETTERS_KEPT = timedelta(days=30)
MAX_ERROR_CHARS = 2000

_MILLISECOND = timedelta(milliseconds=1)


def create_job(
    tx: Transaction,
    id: str,
    request: JobRequest,
    payload: bytes,
    *,
    user_id: str,
    parties: Sequence[str] = (),
    is_new: bool = False,
) -> JobState:
    """A job that is checked by policy and funded when it is dispatched. `payload` is JSON.

    Its trace is the transaction's correlation id. `is_new` vouches that the id was never used.
    """
    request = labelled(request, payload, routing_in(tx))
    return record_job(tx, id, request, payload, user_id, parties, is_new=is_new).state


def open_gate(
    tx: Transaction,
    id: str,
    request: JobRequest,
    payload: bytes,
    *,
    user_id: str,
    is_new: bool = False,
) -> JobState:
    """A job that only waits for a person, who may be `user_id`. It needs no rule and no topic.

    It ends SUCCEEDED if approved, DENIED if rejected, and TIMEOUT at the request's deadline.
    """
    request = replace(request, labels=request.labels | {"gate_type": "workflow_approval"})
    job = record_job(tx, id, request, payload, user_id, (), is_new=is_new, is_gate=True)
    job.request_approval(None, job.state.deadline_at)
    return job.state


def cancel_job(tx: Transaction, id: str, reason: str = "") -> bool:
    """Reaches its approval, worker and hold. False if it has already ended, or never began."""
    job = tx.find(Job, id)
    if job is None or job.state.has_ended:
        return False
    abort(tx, job, "CANCELLED", reason or "cancelled", "cancelled")
    return True


def record_job(
    tx: Transaction,
    id: str,
    request: JobRequest,
    payload: bytes,
    user_id: str,
    parties: Sequence[str],
    *,
    is_new: bool,
    is_gate: bool = False,
) -> Job:
    job = tx.open(Job, id, is_new=is_new)
    if job.exists:
        raise Conflict(f"job {id!r} already exists")
    input = tx.put_blob(payload, job.stream)
    job.record(
        JobSubmitted(
            request=request,
            input=input,
            job_hash=request.hash_with(tx.vault.digest("job", input)),
            trace_id=tx.correlation_id,
            user_id=user_id,
            parties=[id for id in parties if id not in ("", user_id)],
            is_gate=is_gate,
        )
    )
    if request.deadline_ms:
        job.record(DeadlineSet(deadline_at=tx.now + request.deadline_ms * _MILLISECOND))
    return job


def abort(
    tx: Transaction, job: Job, state: Ending, error: str, code: str, *, dead_letter: bool = False
) -> None:
    """Ends a job from here, whatever it was doing."""
    with tx.acting(correlation_id=job.state.trace_id):
        if job.state.approval and job.state.approval.status == "pending":
            status: ApprovalStatus = "expired" if state == "TIMEOUT" else "invalidated"
            job.resolve_approval(status, tx.caller.user_id, error[:MAX_ERROR_CHARS])
        outcome = Outcome(error=error, error_code=code)
        end(tx, job, state, outcome, time_run(tx, job.state), dead_letter=code * dead_letter)


def time_run(tx: Transaction, state: JobState) -> tuple[datetime, datetime] | None:
    """From its start until now, or until its time ran out if nobody was there to notice."""
    if not (state.is_leased and state.started_at):
        return None
    ends = (tx.now, state.runs_out_at, state.deadline_at)
    return state.started_at, max(state.started_at, min(filter(None, ends)))


def end(
    tx: Transaction,
    job: Job,
    ending: Ending,
    outcome: Outcome,
    ran: tuple[datetime, datetime] | None,
    *,
    dead_letter: str = "",
    is_run_told: bool = False,
) -> JobEnded:
    """The one way in which a job ends, so that no hold or blob outlives it."""
    state, request = job.state, job.state.request
    if len(outcome.error) > MAX_ERROR_CHARS:
        outcome = replace(outcome, error=outcome.error[:MAX_ERROR_CHARS])
    job.close_run()
    ended = JobEnded(
        user_id=state.user_id,
        state=ending,
        last_state=state.state,
        outcome=outcome,
        ended_at=tx.now,
        dead_letter=dead_letter,
        execution_ms=(ran[1] - ran[0]) // _MILLISECOND if ran else 0,
        cost_su=close_bill(tx, state, ran),
        topic=state.topic,
        worker_id=state.worker_id,
        workflow_id=request.workflow_id,
        run_id=request.run_id,
        step_id=request.step_id,
        is_run_told=is_run_told,
    )
    job.move(ended)
    until = tx.now + (DEAD_LETTERS_KEPT if dead_letter else PAYLOADS_KEPT)
    for hash in (state.input, outcome.result, outcome.original):
        tx.keep_blob(hash, job.stream, until=until)
    return ended


class TimeOut(Command[None], topic="jobs.time_out"):
    """Ends a job whose deadline, or whose approval's, has come."""

    id: str

    def decide(self, tx: Transaction) -> None:
        end_if_late(tx, tx.get(Job, self.id))


def end_if_late(tx: Transaction, job: Job) -> bool:
    state, approval = job.state, job.state.approval
    if state.has_ended:
        return False
    if approval and approval.status == "pending" and _has_come(tx, approval.expires_at):
        abort(tx, job, "TIMEOUT", "nobody decided on its approval in time", "approval_expired")
    elif _has_come(tx, state.deadline_at):
        abort(tx, job, "TIMEOUT", "its deadline passed", "deadline_exceeded")
    return job.state.has_ended


def _has_come(tx: Transaction, time: datetime | None) -> bool:
    return time is not None and time <= tx.now


class Cancelled(Value, omit_defaults=True):
    id: str
    state: Status
    reason: str = ""


class CancelJob(Command[Cancelled]):
    id: str
    reason: str = ""

    def decide(self, tx: Transaction) -> Cancelled:
        job = tx.get(Job, self.id)
        reason = "" if cancel_job(tx, self.id, self.reason) else "job already terminal"
        return Cancelled(id=self.id, state=job.state.state, reason=reason)
