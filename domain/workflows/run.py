"""A run's state. It holds the definition's steps and the children that are open, and no payload."""

from datetime import datetime
from functools import lru_cache
from typing import Literal, NamedTuple

from domain.core.aggregate import Aggregate
from domain.core.values import Personal, Value
from domain.jobs.request import Priority

Ending = Literal["succeeded", "failed", "denied", "timed_out", "cancelled"]
RunStatus = Literal["pending", "running", "waiting", Ending]
StepStatus = Literal[RunStatus, "skipped"]
#: What an open step waits for: its input to be worked out, a job or child run, a timer, its
#: result to be checked, or the steps that it leads.
Phase = Literal["preparing", "working", "sleeping", "backing_off", "checking", "leading"]

#: What an error handler answers, the gravest first.
FAILURES: tuple[Ending, ...] = ("failed", "denied", "timed_out")
#: Reasons for which a step did not run that do not hold up its dependants.
NOT_TAKEN, CONDITION_FALSE = "switch_branch_not_taken", "condition_false"


class Name(NamedTuple):
    """A step's id, or `id[n]` for a child of a `for_each` or a loop."""

    step: str
    number: int | None = None

    @staticmethod
    @lru_cache(maxsize=4096)
    def parse(text: str) -> "Name":
        step, _, number = text.partition("[")
        return Name(step, int(number[:-1]) if number else None)


def child_name(step: str, number: int) -> str:
    return f"{step}[{number}]"


def job_id(run_id: str, step: str, attempt: int) -> str:
    return f"{run_id}:{step}@{attempt}"


def result_pointer(job_id: str) -> str:
    return f"redis://res:{job_id}"


class Marks(Value, omit_defaults=True):
    """What a job is given that was rendered from the run's data."""

    labels: dict[str, str] = {}
    idempotency_key: str = ""


class Action(Value, omit_defaults=True):
    """What a step is to do, once its expressions have been evaluated."""

    kind: Literal["job", "gate", "sleep", "spawn", "finish"]
    #: The blob of its input, or for `finish`, of its output.
    payload: str = ""
    #: The blob of its job's `Marks`, if it has any.
    marks: str = ""
    seconds: int = 0
    until: datetime | None = None
    #: The workflow to start, the step that a switch chose, or the path that is stored to.
    target: str = ""
    #: The blob that is stored at `target`. Blank, the path is deleted.
    stored: str | None = None


class Plan(Value):
    """What a step whose turn has come turns out to need."""

    kind: Literal["act", "fan_out", "lead", "repeat", "conclude", "skip", "fail"]
    actions: list[Action] = []
    #: The most passes that a loop may make, or how many members of a parallel step must succeed.
    limit: int = 0
    error: str = ""
    reason: str = ""


class StepState(Value, omit_defaults=True):
    status: StepStatus = "pending"
    #: None once it has ended.
    phase: Phase | None = None
    attempts: int = 0
    action: Action | None = None
    #: The failed step that an error handler answers.
    handles: str = ""
    child_run_id: str = ""
    wakes_at: datetime | None = None
    #: A blob. While a loop is open, it is the output of the latest pass.
    output: str = ""
    #: The job that gave `output`.
    job_id: str = ""
    reason: str = ""
    #: The step that a switch chose.
    target: str = ""
    #: Its children: how many there may be, have begun and have succeeded.
    total: int = 0
    begun: int = 0
    done: int = 0
    #: How many of a parallel step's members must succeed.
    required: int = 0


UNTOUCHED = StepState()


class Write(Value):
    """The latest change to one path in the run's context."""

    step: str
    #: A blob. Blank, the path is deleted.
    value: str


class Parent(Value):
    """The step that a sub-workflow's run answers to."""

    run_id: str
    step: str
    #: The workflows of all the runs above, outermost first.
    workflows: list[str]


class Terms(Value):
    """For whom a run works, which its sub-workflows inherit."""

    user_id: str
    #: Who started it, as approvals tell people apart.
    party: str = ""
    team_id: str = ""
    allocation_id: str = ""
    dry_run: bool = False
    priority: Priority = "batch"
    memory_id: str = ""


class RunState(Terms):
    id: str
    workflow_id: str
    revision: str
    input: str
    #: How many more children it may have, those of its sub-workflows included.
    allowance: int
    parent: Parent | None = None
    status: RunStatus = "running"
    has_ended: bool = False
    deadline_at: datetime | None = None
    error: Personal[str] = ""
    #: Why steps did not succeed. They are apart from `steps` so that a snapshot can seal them.
    errors: Personal[dict[str, str]] = {}
    steps: dict[str, StepState] = {}
    context: dict[str, Write] = {}
    #: How many steps wait for something outside the run, and how many of those for a person.
    busy: int = 0
    gates: int = 0
    #: That of the latest event, by which a reader knows that a copy is new enough.
    version: int = 1

    def fate_of(self, step: str) -> str:
        """Its error, or else its status."""
        return self.errors.get(step) or self.steps[step].status


class Run(Aggregate[RunState], kind="workflow-run"):
    @property
    def is_over(self) -> bool:
        return self.current is not None and self.current.has_ended
