"""A job, and the moves that it may make."""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from domain.core.aggregate import Aggregate
from domain.core.errors import Conflict
from domain.core.values import Value, replace
from domain.jobs.approval import Approval, ApprovalStatus
from domain.jobs.events import (
    ApprovalRequested,
    ApprovalResolved,
    JobChanged,
    JobLeased,
    JobLimits,
    JobRequeued,
    JobScheduled,
    Outcome,
    RunClosed,
    RunnerKind,
    Status,
)
from domain.jobs.request import JobRequest
from domain.ledger.bill import Bill
from domain.policy.decisions import Decision

_WAITING = {"PENDING", "APPROVAL_REQUIRED", "SCHEDULED"}
_ABORTS = {"FAILED", "DENIED", "TIMEOUT", "CANCELLED"}
_RESULTS = {"SUCCEEDED", "OUTPUT_QUARANTINED"}
_NEXT: dict[str, set[str]] = {
    "PENDING": _WAITING | _ABORTS,
    "APPROVAL_REQUIRED": _WAITING | _ABORTS | {"SUCCEEDED"},
    "SCHEDULED": _WAITING | _ABORTS | {"DISPATCHED", "RUNNING"},
    "DISPATCHED": _ABORTS | _RESULTS | {"SCHEDULED", "RUNNING"},
    "RUNNING": _ABORTS | _RESULTS | {"SCHEDULED"},
}
_MAX_BACKOFF_SECONDS = 30


class Attempt(NamedTuple):
    tenant: str
    job_id: str
    number: int


class JobState(Value):
    id: str
    state: Status = "PENDING"
    topic: str
    trace_id: str
    request: JobRequest
    input: str
    job_hash: str
    user_id: str
    parties: list[str]
    is_gate: bool
    lane: str
    rank: int
    created_at: datetime
    updated_at: datetime
    deadline_at: datetime | None = None
    not_before: datetime | None = None
    #: Policy's latest answer.
    decision: Decision | None = None
    #: The most that it can cost, as last worked out.
    estimated_su: Decimal | None = None
    #: As it was when the job came, so that those behind it do not change policy's mind.
    allocation_remaining: float | None = None
    approval: Approval | None = None
    bill: Bill | None = None
    limits: JobLimits | None = None
    attempts: int = 0
    worker_id: str = ""
    pool: str = ""
    runner: RunnerKind = "worker"
    handle: str = ""
    leased_at: datetime | None = None
    started_at: datetime | None = None
    ended_at: datetime | None = None
    last_state: Status = "PENDING"
    outcome: Outcome | None = None
    execution_ms: int = 0
    cost_su: Decimal | None = None
    logs_ptr: str = ""
    dead_letter: str = ""

    @property
    def has_ended(self) -> bool:
        return self.ended_at is not None

    @property
    def is_leased(self) -> bool:
        return self.state in ("DISPATCHED", "RUNNING")

    @property
    def runs_out_at(self) -> datetime | None:
        """When the present attempt has had all the time that it may."""
        if not (self.started_at and self.limits):
            return None
        return self.started_at + timedelta(milliseconds=self.limits.max_runtime_ms)

    def is_by(self, party: str) -> bool:
        """Whether they submitted it, started its workflow, or made it out of another."""
        return party == self.user_id or party in self.parties

    def is_on(self, attempt: int) -> bool:
        return self.is_leased and self.attempts == attempt

    def is_cleared_by(self, decision: Decision) -> bool:
        """Whether it may run: policy allows it, or asks for the approval that it has."""
        return decision.allows or (
            decision.verdict == "REQUIRE_APPROVAL"
            and self.approval is not None
            and self.approval.status == "approved"
            and self.approval.job_hash == self.job_hash
            and self.approval.is_about(decision, self.estimated_su)
        )


class JobRecord(JobState):
    """A job as it is listed."""

    tenant: str = ""
    #: Of its first event. Unlike a time it is unique, so it serves as a cursor.
    position: int = 0


class Job(Aggregate[JobState], kind="job"):
    @property
    def is_over(self) -> bool:
        return self.current is not None and self.current.has_ended

    def move(self, event: JobChanged) -> JobState:
        """Records an event that changes the state, if that change is legal."""
        now, next = self.state.state, event.LEADS_TO or getattr(event, "state", None)
        if next not in _NEXT.get(now, ()):
            raise Conflict(f"job {self.id} is {now}, so it cannot become {next}")
        return self.record(event)

    def request_approval(self, decision: Decision | None, expires_at: datetime | None) -> None:
        earlier = self.state.approval
        approval = Approval(
            status="pending",
            revision=earlier.revision + 1 if earlier else 1,
            job_hash=self.state.job_hash,
            requested_at=self.now,
            decision=decision,
            estimated_su=self.state.estimated_su,
            expires_at=expires_at,
        )
        self.move(ApprovalRequested(approval=approval, user_id=self.state.user_id))

    def resolve_approval(
        self,
        status: ApprovalStatus,
        by: str,
        reason: str = "",
        note: str = "",
        under: Decision | None = None,
    ) -> None:
        approval = self.state.approval
        if approval is None or approval.status != "pending":
            raise Conflict(f"job {self.id} is not waiting for approval")
        resolved = replace(
            approval,
            status=status,
            revision=approval.revision + 1,
            decision=under or approval.decision,
            resolved_by=by,
            resolved_at=self.now,
            reason=reason,
            note=note,
        )
        self.record(ApprovalResolved(approval=resolved, user_id=self.state.user_id))

    def schedule(self, limits: JobLimits) -> None:
        self._require_clearance()
        self.move(JobScheduled(limits=limits))

    def lease(self, worker_id: str, pool: str, runner: RunnerKind) -> JobState:
        if self.state.state != "SCHEDULED":
            raise Conflict(f"job {self.id} is {self.state.state}, and not in the queue")
        self._require_clearance()
        starts = runner == "worker"
        return self.move(
            JobLeased(
                state="RUNNING" if starts else "DISPATCHED",
                attempts=self.state.attempts + 1,
                worker_id=worker_id,
                pool=pool,
                runner=runner,
                leased_at=self.now,
                started_at=self.now if starts else None,
            )
        )

    def requeue(self, reason: str, *, counts: bool = True) -> None:
        """The first lost attempt is made again at once, and later ones after 1, 2, 4… seconds."""
        self.close_run()
        attempts = self.state.attempts - (not counts)
        pause = timedelta(seconds=min(2 ** min(attempts, 8) // 4, _MAX_BACKOFF_SECONDS))
        self.move(JobRequeued(reason=reason, attempts=attempts, not_before=self.now + pause))

    def close_run(self) -> None:
        state = self.state
        if state.is_leased and state.runner != "worker":
            self.record(RunClosed(attempt=state.attempts, runner=state.runner, handle=state.handle))

    def _require_clearance(self) -> None:
        state = self.state
        if not (state.decision and state.is_cleared_by(state.decision)):
            raise Conflict(f"policy has not allowed job {self.id}")
