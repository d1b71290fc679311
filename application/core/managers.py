"""Process managers: they turn events into commands, timers and outside effects."""

from collections.abc import Awaitable, Callable, Iterable
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from application.core.commands import Command, Work
from application.core.log import Origin
from domain.core.caller import system
from domain.core.dispatch import Rules, first_parameter_types
from domain.core.events import Event


class Effect(Work):
    """Something to do outside. It may run more than once, so it must be idempotent."""


class Task(NamedTuple):
    """A durable row of work, due `at` a time or at once. With a command, it is a timer.

    Keys are per manager and tenant. A task replaces the waiting one with its key, and two with
    one key never run together. A timer's command returns a time to run again then.
    """

    key: str
    work: Command[datetime | None] | Effect
    at: datetime | None = None


class Cancel(NamedTuple):
    """Drops the waiting task with this key, if there is one."""

    key: str


Reactions = Iterable[Command[Any] | Task | Cancel]
Performer = Callable[[Any, Origin], Awaitable[Command[Any] | None]]
Chore = Callable[[], Awaitable[None]]
P = TypeVar("P", bound=Performer)


def caused_by(event: Event, manager: str) -> Origin:
    envelope = event.envelope
    return Origin(system(manager, envelope.tenant), envelope.correlation_id, str(envelope.position))


class ProcessManager:
    """Follows the log on one replica at a time. Its checkpoint commits with what it causes.

    Commands run as the system, in the tenant and under the correlation id of their cause; one
    that is refused is dropped. Work that fails is retried with backoff, then parked.
    """

    def __init__(self, name: str, *, concurrency: int = 32, max_attempts: int = 10) -> None:
        self.name = name
        self.concurrency = concurrency
        self.max_attempts = max_attempts
        #: Decorates a pure function from an event, named by its annotation, to reactions.
        self.on: Rules[Reactions] = Rules()
        self.performers: dict[type[Effect], Performer] = {}
        self.chores: list[tuple[float, Chore]] = []

    def performs(self, performer: P) -> P:
        """Decorates `async def f(effect, origin)`, which may return a command with its outcome."""
        self.performers |= dict.fromkeys(first_parameter_types(performer), performer)
        return performer

    def every(self, seconds: float) -> Callable[[Chore], Chore]:
        """Decorates a chore, such as reconciling, that the leader runs at once and then repeats."""

        def register(chore: Chore) -> Chore:
            self.chores.append((seconds, chore))
            return chore

        return register
