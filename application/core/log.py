"""The ports to the event log: one to write through, one to read from."""

from collections.abc import AsyncIterator, Callable, Collection
from datetime import datetime
from typing import NamedTuple, Protocol, TypeVar

from application.core.commands import Claim, Command
from domain.core.aggregate import Aggregate, S
from domain.core.caller import Caller
from domain.core.events import Event

R = TypeVar("R")

EventTypes = Collection[type[Event]] | None


class Clock(Protocol):
    def now(self) -> datetime: ...


class Idempotency(NamedTuple):
    """Makes a repeated request get its first result. Both are keyed hashes."""

    key: str
    request: str


class Origin(NamedTuple):
    """On whose behalf, and because of what, a command runs."""

    caller: Caller
    correlation_id: str
    causation_id: str
    idempotency: Idempotency | None = None


class Writer(Protocol):
    @property
    def load(self) -> float:
        """About how much of the last second it spent writing, from 0 to 1."""

    async def execute(self, command: Command[R], origin: Origin) -> R:
        """Returns once the command's events, and the read models they change, are durable."""


class Log(Protocol):
    async def head(self) -> int:
        """The position of the latest event."""

    async def position_at(self, time: datetime) -> int:
        """The position of the latest event at or before `time`."""

    async def state(self, kind: type[Aggregate[S]], tenant: str, id: str) -> S | None:
        """An aggregate's state, from memory once it has been read.

        It shows this replica's writes at once, and others' within a second.
        """

    def recall(self, kind: type[Aggregate[S]], tenant: str, id: str) -> S | None:
        """What `state` gives, or None if that is not in memory."""

    def keep_in_memory(self, kind: type[Aggregate[S]]) -> None:
        """Spares `state` its first read of such an aggregate, if this replica has written to it."""

    async def state_at(
        self, kind: type[Aggregate[S]], tenant: str, id: str, position: int | None = None
    ) -> S | None:
        """An aggregate's state at a position, or now, always read from the database."""

    def history(
        self,
        kind: type[Aggregate[S]],
        tenant: str,
        id: str,
        after: int = 0,
        last: int | None = None,
    ) -> AsyncIterator[list[Event]]:
        """One aggregate's events, from the position `after` up to `last`, a page at a time."""

    async def holder(self, claim: Claim, tenant: str) -> str | None: ...

    async def read(
        self, after: int, types: EventTypes = None, limit: int = 1000
    ) -> tuple[list[Event], int]:
        """The next events of these types, and the position to read on from."""

    def follow(self, after: int, types: EventTypes = None) -> AsyncIterator[list[Event]]:
        """Every later event of these types, once and in order, across database restarts."""

    def on_commit(self, types: EventTypes, wake: Callable[[], None]) -> Callable[[], None]:
        """Calls `wake` when such events commit, and returns how to stop.

        Those of other replicas are noticed within a second, even with Redis down.
        """
