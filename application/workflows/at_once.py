"""Plans a small step, and admits its job, in the transaction that makes it due."""

from functools import partial

from application.core.commands import Transaction
from application.jobs.checking import admit_at_once
from application.jobs.governor import Governor
from application.workflows.planning import Planner
from application.workflows.scope import names_at_hand
from domain.workflows.expressions.evaluation import Evaluator
from domain.workflows.graph import Graph
from domain.workflows.run import Plan, Run

#: The work that one piece of news may cause under the log's lock: about a millisecond's.
_UNITS = 300
_UNITS_PER_STEP = 30
_UNITS_PER_READ = 10
_UNITS_PER_JOB = 60
_STEP_BYTES = 4096
#: These read schemas or other workflows, or begin any number of children.
_NEVER = ("loop", "subworkflow")


class AtOnce:
    """What it passes over is done outside the lock, to the same effect."""

    def __init__(self, tx: Transaction, governor: Governor | None = None) -> None:
        self._tx = tx
        self._governor = governor
        self._evaluator = Evaluator(tx.now, _UNITS)

    def plan(self, run: Run, graph: Graph, id: str) -> Plan | None:
        step, evaluator = graph.steps[id], self._evaluator
        if step.kind in _NEVER or step.for_each or step.input_schema or step.input_schema_id:
            return None
        if step.size > _STEP_BYTES or not evaluator.affords(
            _UNITS_PER_STEP + _UNITS_PER_READ * len(step.reads)
        ):
            return None
        if (names := names_at_hand(run.state, step.reads, self._tx.recall_blob)) is None:
            return None
        planned = Planner(run.state, graph, id, [], evaluator).plan(names)
        if evaluator.is_spent:
            return None
        return planned.stored(partial(self._tx.put_blob, holder=run.stream))

    def admit(self, job_id: str) -> None:
        if self._governor and self._evaluator.affords(_UNITS_PER_JOB):
            admit_at_once(self._tx, self._governor, job_id)
