"""Runs inside a transaction: how one begins, and how it reaches jobs and other runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial

from application.core.commands import Claim, Transaction
from application.jobs.lifecycle import cancel_job, create_job, open_gate
from application.operations.licence import limits_in
from application.policy.config import effective_config_in
from application.workflows.at_once import AtOnce
from domain.core.codec import decoder
from domain.core.errors import Conflict, Invalid, Throttled
from domain.core.values import like, new_id
from domain.jobs.request import JobRequest
from domain.policy.config import EffectiveConfig
from domain.workflows.conductor import MAX_CHILDREN, Conductor
from domain.workflows.definition import MAX_DELAY_SECONDS, Definition, Step, StepMeta
from domain.workflows.events import RunStarted
from domain.workflows.fan_out import FanOut, ItemsPlanned
from domain.workflows.graph import Graph
from domain.workflows.run import Action, Marks, Parent, Plan, Run, Terms
from domain.workflows.workflow import Revision, Workflow

GATE_TOPIC = "job.cordum.approval-gate"
MAX_NESTING = 8
DEFAULT_CONCURRENT_RUNS = 10
#: Counts a tenant's runs. A sub-workflow's run counts with its parent.
UNDER_WAY = Claim("workflow.runs", ())
_NO_META, _NO_MARKS = StepMeta(), Marks()


def new_run(
    tx: Transaction,
    workflow: Workflow,
    input: bytes,
    terms: Terms,
    *,
    rerun_of: str = "",
    parent: Parent | None = None,
    allowance: int = MAX_CHILDREN,
) -> Run:
    """A run that has not yet looked at its steps: follow it with `on_start`."""
    definition = tx.get(Revision, workflow.state.revision).state.definition
    run, team_id = tx.open(Run, new_id(), is_new=True), terms.team_id or definition.team_id
    config = effective_config_in(tx, team_id, workflow.id)
    seconds = definition.timeout_sec or min(
        config.number("timeouts", "workflows", workflow.id, "total_timeout_seconds") or 0,
        MAX_DELAY_SECONDS,
    )
    with tx.acting(correlation_id=run.id):
        if parent is None:
            _make_room(tx, config)
        run.record(
            like(
                RunStarted,
                terms,
                workflow_id=workflow.id,
                revision=workflow.state.revision,
                input=tx.put_blob(input, run.stream),
                team_id=team_id,
                rerun_of=rerun_of,
                parent=parent,
                allowance=allowance,
                deadline_at=tx.now + timedelta(seconds=seconds) if seconds > 0 else None,
            )
        )
    return run


def _make_room(tx: Transaction, config: EffectiveConfig) -> None:
    runs = tx.count(UNDER_WAY, 1)
    limits_in(tx).require("max_active_workflows", runs)
    if runs > (
        config.number("limits", "max_concurrent_runs")
        or config.number("rate_limits", "concurrent_workflows")
        or DEFAULT_CONCURRENT_RUNS
    ):
        raise Throttled(
            f"max concurrent runs reached: {runs - 1} are under way"
            " (config key limits.max_concurrent_runs)",
            retry_after_seconds=1,
        )


@contextmanager
def conducting(tx: Transaction, run_id: str, at_once: AtOnce | None = None) -> Iterator[Conductor]:
    """All that follows from the block is recorded under the run's id, which is its jobs' trace."""
    run = tx.get(Run, run_id)
    graph, had_ended = tx.get(Revision, run.state.revision).state.graph, run.state.has_ended
    conductor = Conductor(run, graph, _World(tx, run, graph, at_once or AtOnce(tx)))
    with tx.acting(correlation_id=run_id):
        yield conductor
        conductor.follow_through()
        if run.state.has_ended and not had_ended and run.state.parent is None:
            tx.count(UNDER_WAY, -1)


def job_request(
    definition: Definition, step: Step, marks: Marks, terms: Terms, run_id: str, name: str
) -> JobRequest:
    meta, is_gate = step.meta or _NO_META, step.kind == "approval"
    worker = dict.fromkeys(("worker_id", "preferred_worker_id"), step.worker_id)
    place = {"workflow_id": definition.id, "run_id": run_id, "step_id": name}
    trial = {"dry_run": "true"} if terms.dry_run else {}
    return like(
        JobRequest,
        meta,
        topic=GATE_TOPIC if is_gate else definition.topic_of(step),
        priority="interactive" if is_gate else terms.priority,
        labels=meta.labels | (worker if step.worker_id else {}) | marks.labels | place | trial,
        actor_type=meta.actor_type.strip().lower(),
        adapter_id=step.worker_id,
        memory_id=terms.memory_id or f"run:{run_id}",
        idempotency_key=marks.idempotency_key,
        deadline_ms=step.timeout_sec * 1000,
        principal_id=terms.user_id,
        team_id=terms.team_id,
        allocation_id=terms.allocation_id,
        workflow_id=definition.id,
        run_id=run_id,
        step_id=step.id,
        step_name=step.name,
    )


class _World:
    def __init__(self, tx: Transaction, run: Run, graph: Graph, at_once: AtOnce) -> None:
        self._tx = tx
        self._run = run
        self._graph = graph
        self._at_once = at_once

    def plan_at_once(self, step: str) -> Plan | None:
        return self._at_once.plan(self._run, self._graph, step)

    def start_job(self, id: str, name: str, step: Step, action: Action) -> None:
        tx, state = self._tx, self._run.state
        marks = decoder(Marks).decode(self._blob(action.marks)) if action.marks else _NO_MARKS
        request = job_request(self._graph.definition, step, marks, state, state.id, name)
        start = open_gate if action.kind == "gate" else partial(create_job, parties=[state.party])
        with tx.attempt():
            start(tx, id, request, self._blob(action.payload), user_id=state.user_id, is_new=True)
            if action.kind == "job":
                self._at_once.admit(id)

    def cancel_job(self, id: str, reason: str) -> None:
        cancel_job(self._tx, id, reason)

    def start_run(self, name: str, action: Action, allowance: int) -> str:
        tx, state = self._tx, self._run.state
        above = [*(state.parent.workflows if state.parent else ()), state.workflow_id]
        if action.target in above:
            raise Conflict(
                f"a workflow cannot start itself: {' -> '.join([*above, action.target])}"
            )
        if len(above) > MAX_NESTING:
            raise Conflict(f"sub-workflows may be nested at most {MAX_NESTING} deep")
        if allowance < 1:
            raise Conflict(f"a run and its sub-workflows may have {MAX_CHILDREN} children in all")
        with tx.attempt():
            child = new_run(
                tx,
                tx.referenced(Workflow, action.target, "input.workflow_id"),
                self._blob(action.payload),
                like(Terms, state),
                parent=Parent(run_id=state.id, step=name, workflows=above),
                allowance=allowance,
            )
            with conducting(tx, child.id, self._at_once) as conductor:
                conductor.on_start()
        return child.id

    def cancel_run(self, id: str, reason: str) -> None:
        if self._tx.find(Run, id):
            with conducting(self._tx, id) as conductor:
                conductor.finish("cancelled", f"its parent step ended: {reason}")

    def plan_items(self, step: str, actions: list[Action]) -> None:
        fan_out = self._tx.open(FanOut, f"{self._run.id}:{step}", is_new=True)
        fan_out.record(ItemsPlanned(actions=actions))

    def items(self, step: str) -> list[Action]:
        return self._tx.get(FanOut, f"{self._run.id}:{step}").state.actions

    def _blob(self, hash: str) -> bytes:
        if (payload := self._tx.recall_blob(hash) or self._tx.read_blob(hash)) is None:
            raise Invalid("the step's input is no longer stored")
        return payload
