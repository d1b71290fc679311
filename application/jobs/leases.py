"""Leases: what a worker gets, and the commands that begin and lose an attempt."""

import hmac
from typing import NamedTuple

from application.core.commands import Command, Transaction
from application.core.vault import Vault
from application.jobs.billing import is_covered, lost_standing, reprice
from application.jobs.governor import Ruling, note_ruling, obey_or_deny, require_current
from application.jobs.lifecycle import abort, end, end_if_late
from application.jobs.routing import routing_in
from domain.core.errors import Conflict
from domain.core.values import Value
from domain.jobs.events import Outcome, RunnerKind
from domain.jobs.job import Attempt, Job, JobState

LOST_TOO_OFTEN = "max_retries_exceeded"


class Leased(NamedTuple):
    job: JobState
    input: bytes


def lease_of(vault: Vault, attempt: Attempt) -> str:
    """It is worked out and not stored, so a reader of the log cannot pass for the worker."""
    tenant, job_id, number = attempt
    return f"{job_id}~{number}~{vault.digest('lease', tenant, job_id, str(number))}"


def attempt_of(vault: Vault, tenant: str, lease: str) -> Attempt | None:
    """None for a lease that was never given."""
    try:
        job_id, number, _ = lease.rsplit("~", 2)
        attempt = Attempt(tenant, job_id, int(number))
        is_ours = hmac.compare_digest(lease_of(vault, attempt).encode(), lease.encode())
    except ValueError:
        return None
    return attempt if is_ours else None


class Offer(Value):
    job_id: str
    worker_id: str
    pool: str
    runner: RunnerKind
    #: What policy says of the job now.
    ruling: Ruling


class LeaseJobs(Command[list[JobState | None]]):
    """Gives None for each job that is no longer free, or that policy no longer lets run."""

    offers: list[Offer]
    #: They were made before the jobs were queued, so before their limits were known.
    is_early: bool = False

    def decide(self, tx: Transaction) -> list[JobState | None]:
        tx.open_all(Job, [offer.job_id for offer in self.offers])
        for ruling in {each.ruling.decision.snapshot: each.ruling for each in self.offers}.values():
            require_current(tx, ruling)
        states = []
        for offer in self.offers:
            tx.send_ahead()
            states.append(self._lease(tx, offer))
        return states

    def _lease(self, tx: Transaction, offer: Offer) -> JobState | None:
        job, pools = tx.find(Job, offer.job_id), routing_in(tx).pools
        if job is None or not (limits := job.state.limits):
            return None
        if self.is_early and limits.max_concurrent_jobs:
            return None
        is_open = offer.pool in pools and pools[offer.pool].status == "active"
        if job.state.state != "SCHEDULED" or (pools and not is_open) or end_if_late(tx, job):
            return None
        with tx.acting(correlation_id=job.state.trace_id):
            reprice(tx, job)
            if offer.ruling.asked.estimated_su != job.state.estimated_su:
                return None  # The next round asks policy about its new cost.
            if not _stands_as_it_did(tx, job.state, offer):
                note_ruling(job, offer.ruling, "dispatch")
                obey_or_deny(tx, job)
            try:
                return job.lease(offer.worker_id, offer.pool, offer.runner)
            except Conflict:
                return None


def _stands_as_it_did(tx: Transaction, state: JobState, offer: Offer) -> bool:
    """Policy, pools, rates, its allocation and its user may all have changed while it waited."""
    decision = offer.ruling.decision
    return (
        decision == state.decision
        and state.is_cleared_by(decision)
        and is_covered(tx, state, offer.pool)
        and not lost_standing(tx, state)
    )


class LoseAttempt(Command[None]):
    """Its worker or container is gone. The job goes back to the queue, up to its limit."""

    job_id: str
    attempt: int
    reason: str
    #: Not if the job surely never reached a worker, since then it was only waiting for one.
    counts: bool = True

    def decide(self, tx: Transaction) -> None:
        job = tx.get(Job, self.job_id)
        state = job.state
        if not (state.is_on(self.attempt) and state.limits):
            return
        with tx.acting(correlation_id=state.trace_id):
            if state.attempts < state.limits.max_attempts or not self.counts:
                job.requeue(self.reason, counts=self.counts)
                return
            error = f"{self.reason}, on attempt {state.attempts} of {state.limits.max_attempts}"
            outcome = Outcome(error=error, error_code=LOST_TOO_OFTEN)
            end(tx, job, "FAILED", outcome, None, dead_letter=LOST_TOO_OFTEN)


class StopOverrun(Command[None]):
    job_id: str
    attempt: int

    def decide(self, tx: Transaction) -> None:
        job = tx.get(Job, self.job_id)
        limits = job.state.limits
        if limits and job.state.is_on(self.attempt) and not end_if_late(tx, job):
            error = f"it ran for longer than {limits.max_runtime_ms} ms"
            abort(tx, job, "TIMEOUT", error, "timeout", dead_letter=True)
