"""A process manager's durable rows, and the commands that move them with its checkpoint."""

import random
from datetime import datetime, timedelta
from typing import Any

import msgspec
import psycopg
import structlog

from application.core.commands import STORED_WORK, Command, Transaction, Work
from application.core.log import Origin
from application.core.managers import Cancel, Task
from domain.core.caller import system
from domain.core.codec import decoder, encode
from domain.core.errors import Refusal, Unavailable
from domain.core.values import Value, new_id, replace
from infrastructure.log.batch import Batch
from infrastructure.log.recorder import insert_rows

log = structlog.get_logger()

_MAX_BACKOFF_SECONDS = 300

_DELETE = (
    "DELETE FROM tasks t USING json_populate_recordset(NULL::tasks, %s::json) r"
    " WHERE t.key = r.key AND t.manager = r.manager AND t.tenant = r.tenant"
)
_DELETE_IF_SAME = f"{_DELETE} AND t.serial = r.serial"
_INSERT = insert_rows("tasks")
_MOVE_CHECKPOINT = (
    "UPDATE checkpoints t SET position = r.position"
    " FROM json_populate_recordset(NULL::checkpoints, %s::json) r WHERE t.name = r.name"
)


class Deposed(Refusal):
    """The checkpoint moved: another replica leads, or a commit that seemed lost was not."""


class ReactAgain(Work, topic="core.react_again"):
    """Stands for a reaction that failed, so that it does not hold up later events."""

    position: int


class TaskRow(Value):
    manager: str
    tenant: str
    key: str
    #: Tells this task from a later one with its key.
    serial: str
    due_at: datetime
    topic: str
    work: msgspec.Raw
    correlation_id: str
    causation_id: str
    attempts: int = 0
    parked: bool = False
    error: str = ""

    @property
    def origin(self) -> Origin:
        return Origin(system(self.manager, self.tenant), self.correlation_id, self.causation_id)

    def decoded(self) -> Work:
        return decoder(STORED_WORK[self.topic]).decode(self.work)


class Reaction(Value):
    """What one event leads to. With no `steps`, the rule itself failed."""

    position: int
    origin: Origin
    steps: list[Command[Any] | Task | Cancel] | None


class _Changes:
    """Changes to one manager's tasks: the last for each key wins."""

    def __init__(self, manager: str, batch: Batch) -> None:
        self._manager = manager
        self._batch = batch
        self.rows: dict[tuple[str, str], TaskRow | None] = {}

    def schedule(self, key: str, work: Work, at: datetime | None, origin: Origin) -> None:
        self.rows[origin.caller.tenant, key] = TaskRow(
            manager=self._manager,
            tenant=origin.caller.tenant,
            key=key,
            serial=new_id(),
            due_at=at or self._batch.now,
            topic=work.TOPIC,
            work=msgspec.Raw(encode(work)),
            correlation_id=origin.correlation_id,
            causation_id=origin.causation_id,
        )

    def react(self, reaction: Reaction) -> None:
        """All of a reaction takes effect, or none."""
        origin, changes = reaction.origin, _Changes(self._manager, self._batch)
        self._batch.speak_for(origin)
        with self._batch.attempt():
            for step in reaction.steps or ():
                if isinstance(step, Task):
                    changes.schedule(step.key, step.work, step.at, origin)
                elif isinstance(step, Cancel):
                    changes.rows[origin.caller.tenant, step.key] = None
                else:
                    decide_unless_refused(step, self._batch)
        self.rows |= changes.rows

    def stage(self) -> None:
        for tenant, key in self.rows:
            self._batch.first_to_touch((self._manager, tenant, key))
            self._batch.stage(_DELETE, {"manager": self._manager, "tenant": tenant, "key": key})
        for row in filter(None, self.rows.values()):
            self._batch.stage(_INSERT, row)


def decide_unless_refused(command: Command[Any], batch: Batch) -> Any:
    try:
        with batch.attempt():
            return command.decide(batch)
    except Unavailable:
        raise
    except Refusal as refusal:
        log.debug("command refused", command=type(command).__name__, reason=refusal.message)
        return None


class Advance(Command[datetime | None]):
    """Moves a checkpoint, together with the reactions to the events that it passes.

    Returns when the first of the tasks that they set falls due.
    """

    manager: str
    start: int
    end: int
    reactions: list[Reaction]

    def decide(self, tx: Transaction) -> datetime | None:
        assert isinstance(tx, Batch)
        name = f"manager/{self.manager}"
        [(position,)] = tx.connection.execute(
            "SELECT position FROM checkpoints WHERE name = %s", [name]
        )
        if position != self.start or not tx.first_to_touch(name):
            raise Deposed(f"the checkpoint of {self.manager} moved")
        changes = _Changes(self.manager, tx)
        for reaction in self.reactions:
            if reaction.steps is None or not self._reacted(changes, reaction):
                work = ReactAgain(position=reaction.position)
                changes.schedule(f"event/{reaction.position}", work, None, reaction.origin)
        changes.stage()
        tx.stage(_MOVE_CHECKPOINT, {"name": name, "position": self.end})
        return min((row.due_at for row in changes.rows.values() if row), default=None)

    def _reacted(self, changes: _Changes, reaction: Reaction) -> bool:
        try:
            changes.react(reaction)
        except psycopg.Error:
            raise
        except Exception:
            return False  # It becomes a task, whose retries report the error.
        return True


class Finish(Command[None]):
    """Ends a task, together with what came of it, or puts it off after an `error`."""

    task: TaskRow
    #: A timer's own command, which runs only if the timer still stands.
    timer: Command[Any] | None = None
    #: An effect's outcome, which is recorded whatever became of its task.
    outcome: Command[Any] | None = None
    reaction: Reaction | None = None
    error: str = ""
    max_attempts: int = 0

    def decide(self, tx: Transaction) -> None:
        assert isinstance(tx, Batch)
        task = self.task
        if self.outcome:
            decide_unless_refused(self.outcome, tx)
        if not (self.error or self.reaction or self.timer):
            # Nothing depends on whether it still stands, which spares a query under the lock.
            identity = ("manager", "tenant", "key", "serial")
            tx.stage(_DELETE_IF_SAME, {name: getattr(task, name) for name in identity})
            return
        stands = tx.connection.execute(
            "SELECT FROM tasks WHERE key = %s AND manager = %s AND tenant = %s AND serial = %s",
            [task.key, task.manager, task.tenant, task.serial],
        ).fetchall()
        if not stands or not tx.first_to_touch((task.manager, task.tenant, task.key)):
            return
        changes, row = _Changes(task.manager, tx), None
        if self.error:
            row = self._put_off(tx.now)
        elif self.reaction:
            changes.react(self.reaction)
        elif self.timer and (again := decide_unless_refused(self.timer, tx)):
            row = replace(task, due_at=again, serial=new_id(), attempts=0, error="")
        changes.rows.setdefault((task.tenant, task.key), row)
        changes.stage()

    def _put_off(self, now: datetime) -> TaskRow:
        attempts = self.task.attempts + 1
        seconds = min(0.5 * 2 ** min(attempts, 20), _MAX_BACKOFF_SECONDS) * random.uniform(0.5, 1)
        return replace(
            self.task,
            serial=new_id(),
            due_at=now + timedelta(seconds=seconds),
            attempts=attempts,
            parked=attempts >= self.max_attempts,
            error=self.error,
        )
