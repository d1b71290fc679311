"""What happens to a job. Each event overwrites the same-named fields of its state."""

from datetime import datetime
from decimal import Decimal
from typing import Any, ClassVar, Literal

from domain.core.events import Changed, Created, Event
from domain.core.values import Personal, Value, like
from domain.jobs.approval import Approval
from domain.jobs.request import RANKS, JobRequest
from domain.ledger.bill import Bill
from domain.policy.decisions import Decision, OutputDecision, PolicyRequest

Ending = Literal["SUCCEEDED", "FAILED", "DENIED", "TIMEOUT", "CANCELLED", "OUTPUT_QUARANTINED"]
Status = Literal["PENDING", "APPROVAL_REQUIRED", "SCHEDULED", "DISPATCHED", "RUNNING", Ending]
RunnerKind = Literal["worker", "docker", "slurm"]


class JobLimits(Value, omit_defaults=True):
    max_runtime_ms: int
    max_attempts: int
    #: It waits while its tenant has this many jobs running. 0 is no limit.
    max_concurrent_jobs: int = 0


class JobSubmitted(Created, topic="jobs.submitted", omit_defaults=True):
    request: JobRequest
    #: The blob of its payload.
    input: str
    job_hash: str
    #: Also the correlation id of all its events.
    trace_id: str
    user_id: str
    #: Who else had a hand in it, by `party_of`. Like its user, they may not approve it.
    parties: list[str] = []
    #: A workflow's approval gate, which no worker runs.
    is_gate: bool = False

    def initial(self, kind: type[Any]) -> Any:
        request, now = self.request, self.timestamp
        return like(
            kind,
            self,
            id=self.originator_id,
            topic=request.topic,
            lane=request.lane,
            rank=RANKS[request.priority],
            created_at=now,
            updated_at=now,
        )


class JobChanged(Changed, omit_defaults=True):
    #: The state that it moves the job to, if that is always the same.
    LEADS_TO: ClassVar[Status | None] = None

    def changes(self, kind: type[Any]) -> dict[str, Any]:
        changes = super().changes(kind)
        changes["updated_at"] = self.timestamp
        if self.LEADS_TO:
            changes["state"] = self.LEADS_TO
        return changes


class _WithText(JobChanged):
    #: The job's user, with whose key the text in it is sealed.
    user_id: str


class DeadlineSet(JobChanged, topic="jobs.deadline_set"):
    deadline_at: datetime


class CheckRequested(JobChanged, topic="jobs.check_requested"):
    """The job waits to be put to policy again, which throttled it or gave no answer."""

    LEADS_TO = "PENDING"
    not_before: datetime | None = None


class JobDecided(_WithText, topic="jobs.decided"):
    """Policy's answer, with all that it takes to ask again."""

    #: Exactly one decision of each job is its `first`.
    stage: Literal["first", "throttled", "approval", "dispatch"]
    decision: Decision
    asked: PolicyRequest
    #: The blob that input rules saw.
    content: str

    def changes(self, kind: type[Any]) -> dict[str, Any]:
        changes = super().changes(kind)
        changes["estimated_su"] = self.asked.estimated_su
        changes["allocation_remaining"] = self.asked.allocation_remaining
        return changes


class JobRepriced(JobChanged, topic="jobs.repriced"):
    """Rates, pools or limits changed while it was queued, so policy has to be asked again."""

    estimated_su: Decimal


class JobFunded(JobChanged, topic="jobs.funded"):
    bill: Bill


class ApprovalRequested(_WithText, topic="jobs.approval_requested"):
    """Also recorded when a change of policy changes the question."""

    LEADS_TO = "APPROVAL_REQUIRED"
    approval: Approval


class ApprovalResolved(_WithText, topic="jobs.approval_resolved"):
    approval: Approval


class JobScheduled(JobChanged, topic="jobs.scheduled"):
    LEADS_TO = "SCHEDULED"
    limits: JobLimits


class JobLeased(JobChanged, topic="jobs.leased"):
    """One attempt begins. A worker runs it at once, and a runner has still to start it."""

    state: Literal["RUNNING", "DISPATCHED"]
    attempts: int
    worker_id: str
    pool: str = ""
    runner: RunnerKind = "worker"
    leased_at: datetime
    started_at: datetime | None = None


class JobHandedOver(JobChanged, topic="jobs.handed_over"):
    #: What the runner's system calls it, such as Slurm's job id.
    handle: str


class JobStarted(JobChanged, topic="jobs.started"):
    LEADS_TO = "RUNNING"
    started_at: datetime


class JobRequeued(JobChanged, topic="jobs.requeued"):
    """The attempt is given up, which makes its lease void."""

    LEADS_TO = "SCHEDULED"
    reason: str
    #: How many count so far. One that never reached its worker does not.
    attempts: int
    not_before: datetime
    started_at: None = None
    handle: str = ""


class RunClosed(Event, topic="jobs.run_closed"):
    """An attempt is over, so its runner has to stop and remove whatever is left of it."""

    attempt: int
    runner: RunnerKind
    handle: str


class Outcome(Value, omit_defaults=True):
    #: The blob of the result, masked if an output rule redacts it. Blank if it is withheld.
    result: str = ""
    #: The blob of the result as it came, when that was masked or withheld.
    original: str = ""
    error: Personal[str] = ""
    error_code: str = ""
    #: The worker said that trying again is useless.
    is_fatal: bool = False
    output_safety: OutputDecision | None = None
    artifact_ptrs: list[str] = []


class JobEnded(_WithText, topic="jobs.ended"):
    """Every job has exactly one. Its blobs last a day more, unless another holder keeps them."""

    state: Ending
    last_state: Status
    outcome: Outcome
    ended_at: datetime
    #: Why it goes to the dead-letter queue, if it does.
    dead_letter: str = ""
    execution_ms: int = 0
    cost_su: Decimal | None = None
    topic: str
    worker_id: str = ""
    workflow_id: str = ""
    run_id: str = ""
    step_id: str = ""
    #: Its run took the news in this same commit, which leaves the process manager nothing to do.
    is_run_told: bool = False


class LogsKept(JobChanged, topic="jobs.logs_kept"):
    logs_ptr: str


class DeadLetterRemoved(JobChanged, topic="jobs.dead_letter_removed"):
    dead_letter: str = ""
    #: The job that retries it, if that is why.
    retried_as: str = ""
