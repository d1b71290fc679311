"""Runs one process manager on the replica that leads it."""

import asyncio
import time
from datetime import datetime, timedelta

import structlog

from application.core.commands import Command
from application.core.log import Clock, Origin, Writer
from application.core.managers import Effect, ProcessManager, caused_by
from application.core.waiting import stop, woken
from domain.core.aggregate import FACILITY
from domain.core.caller import system
from domain.core.codec import decoder
from domain.core.errors import Unavailable
from domain.core.events import Event
from infrastructure.background import repeat, running
from infrastructure.log.reader import PostgresLog
from infrastructure.managers.tasks import Advance, Deposed, Finish, ReactAgain, Reaction, TaskRow
from infrastructure.postgres import Postgres

log = structlog.get_logger()

_PAGE = 200
_IDLE_SECONDS = 2.0
#: How long the checkpoint may lag behind events that led to nothing, which spares most commits.
_PUT_OFF_SECONDS = 0.05
_BUSY_PUT_OFF_SECONDS = 1.0
_BUSY = 0.5


class Runner:
    def __init__(
        self,
        manager: ProcessManager,
        database: Postgres,
        log: PostgresLog,
        writer: Writer,
        clock: Clock,
    ) -> None:
        self.manager = manager
        self._database = database
        self._log = log
        self._writer = writer
        self._clock = clock
        self._grew = asyncio.Event()
        self._working: dict[tuple[str, str], asyncio.Task[None]] = {}
        #: Set to make it look for due tasks now.
        self.tasks_changed = asyncio.Event()
        log.enrol(manager.on.by_type, self._grew.set)

    async def lead(self) -> None:
        """Runs until it is cancelled, which is how leadership ends."""
        name = self.manager.name
        loops = [repeat(name, self._follow), repeat(name, self._start_due_tasks)]
        loops += [repeat(name, chore, seconds) for seconds, chore in self.manager.chores]
        try:
            async with running(*loops):
                await asyncio.Future()
        finally:
            await stop(*self._working.values())
            self._working.clear()

    async def _follow(self) -> None:
        """From the stored checkpoint, until that turns out to have been moved by another."""
        [(stored,)] = await self._database.fetch(
            "INSERT INTO checkpoints VALUES (%s, 0) ON CONFLICT (name)"
            " DO UPDATE SET name = excluded.name RETURNING position",
            [f"manager/{self.manager.name}"],
        )
        position, behind_since = stored, 0.0
        while True:
            if position == stored:
                behind_since = time.monotonic()
            events, position = await self._log.read_on(position, self.manager.on.by_type, _PAGE)
            reactions = list(filter(None, map(self._try_reaction, events)))
            patience = _BUSY_PUT_OFF_SECONDS if self._writer.load > _BUSY else _PUT_OFF_SECONDS
            if position > stored and (reactions or time.monotonic() >= behind_since + patience):
                try:
                    self._expect(await self._advance(stored, position, reactions))
                except Deposed:
                    return
                stored = position
            if len(events) == _PAGE:
                await asyncio.sleep(0)
            else:
                await woken(self._grew, _IDLE_SECONDS if position == stored else _PUT_OFF_SECONDS)

    async def _advance(self, start: int, end: int, reactions: list[Reaction]) -> datetime | None:
        name = self.manager.name
        origin = Origin(system(name, FACILITY), "", "")
        try:
            advance = Advance(manager=name, start=start, end=end, reactions=reactions)
            return await self._writer.execute(advance, origin)
        except (Deposed, Unavailable):
            raise
        except Exception:  # The database rejected something: let each reaction be retried alone.
            apart = [Reaction(position=r.position, origin=r.origin, steps=None) for r in reactions]
            advance = Advance(manager=name, start=start, end=end, reactions=apart)
            return await self._writer.execute(advance, origin)

    def _expect(self, due_at: datetime | None) -> None:
        """A later task will be found in time by the regular look at the table."""
        if due_at and due_at - self._clock.now() < timedelta(seconds=2 * _IDLE_SECONDS):
            self.tasks_changed.set()

    def _try_reaction(self, event: Event) -> Reaction | None:
        try:
            return self._reaction(event)
        except Exception:
            origin = caused_by(event, self.manager.name)
            return Reaction(position=event.envelope.position, origin=origin, steps=None)

    def _reaction(self, event: Event) -> Reaction | None:
        steps = [step for rule in self.manager.on.matching(event) for step in rule(event)]
        if not steps:
            return None
        origin = caused_by(event, self.manager.name)
        return Reaction(position=event.envelope.position, origin=origin, steps=steps)

    async def _start_due_tasks(self) -> None:
        busy = set(self._working)  # One that ends during the query may still show in its answer.
        rows = await self._database.fetch(
            "SELECT row_to_json(t)::text FROM tasks t WHERE manager = %s AND NOT parked"
            " ORDER BY due_at LIMIT %s",
            [self.manager.name, self.manager.concurrency + 1],
        )
        now, pause = self._clock.now(), _IDLE_SECONDS
        for task in (decoder(TaskRow).decode(row) for (row,) in rows):
            if task.due_at > now:
                pause = min(pause, (task.due_at - now).total_seconds())
                break
            key = task.tenant, task.key
            if key not in busy and len(self._working) < self.manager.concurrency:
                self._working[key] = asyncio.create_task(self._work(task))
        await woken(self.tasks_changed, pause)

    async def _work(self, task: TaskRow) -> None:
        try:
            try:
                await self._writer.execute(await self._perform(task), task.origin)
            except Exception as error:
                cause = ascii(f"{type(error).__name__}: {error}"[:1000])[1:-1]
                log.warning("task failed", manager=task.manager, key=task.key, error=cause)
                failed = Finish(task=task, error=cause, max_attempts=self.manager.max_attempts)
                await self._writer.execute(failed, task.origin)
        except Unavailable:
            await asyncio.sleep(1)  # The row is still there, and will be tried again.
        finally:
            self._working.pop((task.tenant, task.key), None)
            self.tasks_changed.set()

    async def _perform(self, task: TaskRow) -> Finish:
        work = task.decoded()
        if isinstance(work, Effect):
            outcome = await self.manager.performers[type(work)](work, task.origin)
            return Finish(task=task, outcome=outcome)
        if isinstance(work, ReactAgain):
            [event], _ = await self._log.read(work.position - 1, limit=1)
            return Finish(task=task, reaction=self._reaction(event))
        assert isinstance(work, Command)
        return Finish(task=task, timer=work)
