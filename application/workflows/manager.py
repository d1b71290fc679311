"""The process manager that drives every run."""

from functools import partial

from application.core.commands import Transaction
from application.core.managers import Cancel, ProcessManager, Reactions, Task
from application.jobs.governor import Governor
from application.workflows.evaluating import CheckStep, Evaluating, PlanStep
from application.workflows.progress import ChildRunFinished, JobFinished, TimeOutRun, WakeStep
from domain.jobs.events import JobEnded
from domain.workflows.events import (
    ChildRunStarted,
    RunEnded,
    RunStarted,
    StepAnswered,
    StepDelayed,
    StepEnded,
    StepEvent,
    StepReadied,
    StepRetryScheduled,
)
from domain.workflows.run import Ending
from domain.workflows.work import JobResult

_NAME = "workflows"
_ENDINGS: dict[str, Ending] = {
    "SUCCEEDED": "succeeded",
    "DENIED": "denied",
    "TIMEOUT": "timed_out",
    "CANCELLED": "cancelled",
}


def workflow_manager(evaluating: Evaluating, governor: Governor) -> ProcessManager:
    manager = ProcessManager(_NAME, concurrency=128)
    for rule in (_evaluate, _set_timer, _clear_timer, _set_deadline, _report_run):
        manager.on(rule)
    manager.on.add(JobEnded, partial(_report_job, governor))
    manager.performs(evaluating.plan)
    manager.performs(evaluating.check)
    return manager


def _evaluate(event: StepReadied | StepAnswered) -> Reactions:
    kind = PlanStep if isinstance(event, StepReadied) else CheckStep
    run_id, version = event.originator_id, event.originator_version
    yield Task(f"{run_id}/{version}", kind(run_id=run_id, step=event.step, version=version))


def _timer_key(event: StepEvent) -> str:
    return f"{event.originator_id}:{event.step}"


def _set_timer(event: StepDelayed | StepRetryScheduled | ChildRunStarted) -> Reactions:
    if event.wakes_at:
        wake = WakeStep(run_id=event.originator_id, step=event.step)
        yield Task(_timer_key(event), wake, event.wakes_at)


def _clear_timer(event: StepEnded) -> Reactions:
    if event.had_timer:
        yield Cancel(_timer_key(event))


def _set_deadline(event: RunStarted) -> Reactions:
    if event.deadline_at:
        yield Task(event.originator_id, TimeOutRun(run_id=event.originator_id), event.deadline_at)


def _report_run(event: RunEnded) -> Reactions:
    if event.had_deadline:
        yield Cancel(event.originator_id)
    if parent := event.parent:
        child = event.originator_id
        yield ChildRunFinished(run_id=parent.run_id, step=parent.step, child_run_id=child)


def _report_job(governor: Governor, event: JobEnded) -> Reactions:
    if event.run_id and not event.is_run_told:
        yield _news_of(event, governor)


def tell_run(governor: Governor, tx: Transaction, event: JobEnded) -> None:
    """What the manager would do, in the commit of a job's result."""
    with tx.reacting(_NAME, event):
        _news_of(event, governor).decide(tx)


def _news_of(event: JobEnded, governor: Governor) -> JobFinished:
    outcome, is_quarantined = event.outcome, event.state == "OUTPUT_QUARANTINED"
    reason = "output_redacted" if outcome.original else ""
    job = JobResult(
        status=_ENDINGS.get(event.state, "failed"),
        result=outcome.result,
        error=outcome.error or "its output was quarantined" * is_quarantined,
        reason="output_quarantined" if is_quarantined else reason,
        is_fatal=outcome.is_fatal or is_quarantined,
    )
    step = event.originator_id.removeprefix(f"{event.run_id}:").rpartition("@")[0]
    return JobFinished(
        run_id=event.run_id, step=step, job_id=event.originator_id, job=job, governor=governor
    )
