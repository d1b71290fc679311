"""The news that moves a run on. The process manager turns events and effects into these."""

from functools import partial

from application.core.commands import Command, Transaction
from application.jobs.governor import Governor
from application.workflows.at_once import AtOnce
from application.workflows.planning import Planned
from application.workflows.world import conducting
from domain.workflows.run import Ending
from domain.workflows.work import JobResult


class StepPlanned(Command[None]):
    run_id: str
    step: str
    begun: int
    planned: Planned

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id) as conductor:
            if conductor.is_in("preparing", self.step):
                plan = self.planned.stored(partial(tx.put_blob, holder=conductor.run.stream))
                conductor.on_plan(self.step, self.begun, plan)


class StepChecked(Command[None]):
    run_id: str
    step: str
    status: Ending
    output: bytes | None = None
    error: str = ""
    reason: str = ""

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id) as conductor:
            if conductor.is_in("checking", self.step):
                output = tx.put_blob(self.output, conductor.run.stream) if self.output else ""
                conductor.on_check(self.step, self.status, output, self.error, self.reason)


class JobFinished(Command[None]):
    run_id: str
    step: str
    job_id: str
    job: JobResult
    governor: Governor

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id, AtOnce(tx, self.governor)) as conductor:
            if conductor.is_in("working", self.step):
                tx.keep_blob(self.job.result, conductor.run.stream)
                conductor.on_job_end(self.step, self.job_id, self.job)


class ChildRunFinished(Command[None]):
    run_id: str
    step: str
    child_run_id: str

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id) as conductor:
            conductor.on_child_run_end(self.step, self.child_run_id)


class WakeStep(Command[None], topic="workflows.wake_step"):
    run_id: str
    step: str

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id) as conductor:
            conductor.on_timer(self.step)


class TimeOutRun(Command[None], topic="workflows.time_out_run"):
    run_id: str

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id) as conductor:
            conductor.finish("timed_out", "the workflow timed out")
