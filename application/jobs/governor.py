"""Asking policy about a job, outside the log's lock, and acting on its answer inside."""

from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Literal, TypeVar

from application.core.commands import Transaction
from application.core.log import Log, Origin, Writer
from application.jobs.billing import Estimate, EstimateJob, fund, named_allocation
from application.jobs.lifecycle import abort
from application.jobs.limits import limits_of
from application.jobs.settings import JobSettings
from application.ledger.billing import payer_of
from application.policy.engine import PolicyEngine, is_current
from domain.core.caller import system
from domain.core.errors import Forbidden, Invalid, Unavailable
from domain.core.values import Value, like, replace
from domain.identity.user import User
from domain.jobs.events import CheckRequested, JobDecided
from domain.jobs.job import Job, JobState
from domain.jobs.request import JobRequest
from domain.jobs.workers import Agent, AgentState, admits
from domain.policy.decisions import Decision, PolicyRequest

T = TypeVar("T")
Stage = Literal["first", "throttled", "approval", "dispatch"]

_THROTTLE_PAUSES = timedelta(seconds=5), timedelta(minutes=5)


class Ruling(Value):
    asked: PolicyRequest
    decision: Decision


class StalePolicy(Unavailable):
    """Policy changed between a ruling and the command that brought it."""


class Governor:
    def __init__(self, log: Log, writer: Writer, engine: PolicyEngine) -> None:
        self._log = log
        self._writer = writer
        self._engine = engine
        #: How often in a row policy could not be evaluated.
        self.failures = 0

    async def judge(
        self,
        tenant: str,
        job_id: str,
        request: JobRequest,
        payload: bytes,
        user_id: str,
        *,
        fresh: bool = False,
        count: bool = True,
    ) -> Ruling:
        """A job that is not yet admitted. With `count`, it counts toward velocity rules."""
        payer = payer_of(await self._log.state(User, tenant, user_id), named_allocation(request))
        estimate = await self._estimate(tenant, request, payer) if payer else Estimate()
        asked = await self.question(tenant, job_id, request, estimate)
        answer = self._engine.evaluate(asked, payload, count=count, fresh=fresh)
        return await self._ruling(asked, request, answer)

    def judge_at_once(self, tx: Transaction, job: JobState) -> Ruling | None:
        """What `judge` would say, or None if that takes more than the transaction has at hand."""
        request = job.request
        if request.agent_id:
            return None
        payer = payer_of(tx.open(User, job.user_id).current, named_allocation(request))
        cost = EstimateJob(request=request, allocation_id=payer).decide(tx) if payer else Estimate()
        asked = _question(tx.caller.tenant, job.id, request, cost)
        decision = self._engine.evaluate_at_once(tx, asked)
        return Ruling(asked=asked, decision=decision) if decision else None

    async def judge_again(
        self,
        tenant: str,
        job: JobState,
        payload: bytes | None,
        *,
        fresh: bool = False,
        velocity: bool = False,
    ) -> Ruling:
        """A job that was admitted, which those that came after it must not slow down."""
        estimate = Estimate(su_amount=job.estimated_su, remaining=job.allocation_remaining)
        asked = await self.question(tenant, job.id, job.request, estimate)
        answer = self._engine.evaluate(asked, payload, fresh=fresh, velocity=velocity)
        return await self._ruling(asked, job.request, answer)

    async def agent_of(self, tenant: str, request: JobRequest) -> AgentState | None:
        return await self._log.state(Agent, tenant, request.agent_id) if request.agent_id else None

    async def question(
        self, tenant: str, job_id: str, request: JobRequest, estimate: Estimate
    ) -> PolicyRequest:
        return await self._engine.with_agent(_question(tenant, job_id, request, estimate))

    async def repriced(self, tenant: str, job: JobState) -> JobState:
        """The job with today's estimate, to be judged again."""
        if job.bill is None:
            return job
        estimate = await self._estimate(tenant, job.request, job.bill.allocation_id)
        return replace(job, estimated_su=estimate.su_amount)

    async def _estimate(self, tenant: str, request: JobRequest, allocation_id: str) -> Estimate:
        command = EstimateJob(request=request, allocation_id=allocation_id)
        return await self._writer.execute(command, as_dispatcher(tenant))

    async def _ruling(
        self, asked: PolicyRequest, request: JobRequest, answer: Awaitable[Decision]
    ) -> Ruling:
        try:
            decision = await answer
        except Unavailable:
            self.failures += 1
            raise
        self.failures = 0
        agent = await self.agent_of(asked.tenant, request)
        if agent and (objection := _objection(agent, asked.topic)):
            rule_id, snapshot = f"agent:{agent.id}", decision.snapshot
            decision = Decision(
                verdict="DENY", snapshot=snapshot, reason=objection, rule_id=rule_id
            )
        return Ruling(asked=asked, decision=decision)


def _question(tenant: str, job_id: str, request: JobRequest, estimate: Estimate) -> PolicyRequest:
    return like(
        PolicyRequest,
        request,
        tenant=tenant,
        job_id=job_id,
        estimated_su=estimate.su_amount,
        allocation_remaining=estimate.remaining,
    )


def _objection(agent: AgentState, topic: str) -> str:
    if agent.status != "active":
        return f"agent {agent.name!r} is {agent.status}"
    if not admits(agent.allowed_topics, topic):
        return f"agent {agent.name!r} may not use topic {topic!r}"
    return ""


def as_dispatcher(tenant: str, trace_id: str = "") -> Origin:
    return Origin(system("dispatch", tenant), trace_id, trace_id)


async def under_current_policy(attempt: Callable[[bool], Awaitable[T]]) -> T:
    """Tries again, telling `attempt` to read policy afresh, if it changed in between."""
    try:
        return await attempt(False)
    except StalePolicy:
        return await attempt(True)


def require_current(tx: Transaction, ruling: Ruling) -> None:
    if not is_current(tx, ruling.decision.snapshot):
        raise StalePolicy("policy is changing: try again", retry_after_seconds=1)


def note_ruling(job: Job, ruling: Ruling, stage: Stage) -> None:
    """An answer that policy gave before, at the same cost, is not recorded again."""
    state = job.state
    if (ruling.decision, ruling.asked.estimated_su) != (state.decision, state.estimated_su):
        job.record(
            like(JobDecided, ruling, stage=stage, content=state.input, user_id=state.user_id)
        )


def check_later(tx: Transaction, job: Job) -> None:
    """Each check is an event, so a job that is put off for days is checked less often."""
    least, most = _THROTTLE_PAUSES
    pause = min(max(least, (tx.now - job.state.created_at) / 20), most)
    job.move(CheckRequested(not_before=tx.now + pause))


def obey(tx: Transaction, job: Job) -> None:
    """Takes a job where its latest decision leads. Refuses if it cannot be paid for."""
    state, decision = job.state, job.state.decision
    assert decision is not None
    if decision.verdict == "DENY":
        abort(tx, job, "DENIED", decision.reason, "safety_denied", dead_letter=True)
    elif decision.verdict == "THROTTLE":
        check_later(tx, job)
    else:
        limits = limits_of(tx, state.request, decision.budgets)
        fund(tx, job, limits)
        if state.is_cleared_by(decision):
            job.schedule(limits)
        else:
            seconds = tx.settings(JobSettings).approval_seconds
            ends = [state.deadline_at, tx.now + timedelta(seconds=seconds) if seconds else None]
            job.request_approval(decision, min(filter(None, ends), default=None))


def obey_or_deny(tx: Transaction, job: Job) -> None:
    """For when nobody is there to hear that it cannot be paid for."""
    try:
        with tx.attempt():
            obey(tx, job)
    except (Forbidden, Invalid) as refusal:
        abort(tx, job, "DENIED", refusal.message, refusal.code or "not_funded", dead_letter=True)
