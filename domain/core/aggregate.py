"""The base of every aggregate: an `eventsourcing` aggregate around one immutable state."""

import re
from datetime import UTC, datetime
from typing import Any, ClassVar, Generic, Self, TypeVar, get_args

from eventsourcing.domain import BaseAggregate

from domain.core.events import Event
from domain.core.values import Value

S = TypeVar("S", bound=Value)

DEFAULT_TENANT = "default"
#: Stands where a tenant would, on what belongs to the whole facility.
FACILITY = "_"

#: Every aggregate class, by the name that starts its streams.
AGGREGATE_KINDS: dict[str, type["Aggregate[Any]"]] = {}

_NEVER = datetime.min.replace(tzinfo=UTC)


#: A recorded event, with its aggregate and the state before it, which undoes it.
Entry = tuple["Aggregate[Any]", Event, Any]


class Journal:
    """The events that one decision records, in order, across all its aggregates."""

    def __init__(self, now: datetime) -> None:
        self.now = now
        self.entries: list[Entry] = []

    def note(self, entry: Entry) -> None:
        self.entries.append(entry)

    def undo_to(self, length: int) -> None:
        while len(self.entries) > length:
            aggregate, _, state_before = self.entries.pop()
            aggregate.current = state_before
            aggregate.version -= 1


class Aggregate(BaseAggregate[str], Generic[S]):
    """Declared as `class Project(Aggregate[ProjectState], kind="project")`.

    Methods check a rule, then `record` a fact. The state is replaced and never changed in place,
    so a refused command is undone by putting the old one back, and threads can share it.
    With `facility=True` it belongs to no tenant.
    """

    KIND: ClassVar[str]
    NOUN: ClassVar[str]
    STATE: ClassVar[type[Any]]
    IS_FACILITY: ClassVar[bool]

    tenant: str
    stream: str
    current: S | None
    journal: Journal

    def __init_subclass__(cls, *, kind: str, facility: bool = False) -> None:
        if AGGREGATE_KINDS.setdefault(kind, cls) is not cls:
            raise TypeError(f"two aggregates are named {kind}")
        cls.KIND, cls.IS_FACILITY = kind, facility
        cls.NOUN = re.sub(r"[-_]", " ", kind)
        [cls.STATE] = get_args(vars(cls)["__orig_bases__"][0])

    @classmethod
    def stream_of(cls, tenant: str, id: str) -> str:
        return f"{cls.KIND}/{FACILITY if cls.IS_FACILITY else tenant}/{id}"

    @classmethod
    def blank(cls, tenant: str, id: str) -> Self:
        """The aggregate before its first event."""
        self = object.__new__(cls)
        self.__base_init__(id, 0, _NEVER)
        self.tenant = FACILITY if cls.IS_FACILITY else tenant
        self.stream = cls.stream_of(tenant, id)
        self.current = None
        return self

    @property
    def exists(self) -> bool:
        return self.current is not None

    @property
    def state(self) -> S:
        assert self.current is not None, f"{self.stream} does not exist"
        return self.current

    @property
    def is_over(self) -> bool:
        """Whether it is unlikely to be needed again, and so not worth keeping in memory."""
        return False

    @property
    def now(self) -> datetime:
        """The time of the decision being made."""
        return self.journal.now

    def record(self, event: Event) -> S:
        """States a fact. Returns the state after it, or the last one if it removes this."""
        before, version = self.current, self._version + 1
        event.originator_id = self._id
        event.originator_version = version
        event.timestamp = self.journal.now
        event.apply(self)  # Not `mutate`, whose checks are for events that were read back.
        self._version = version
        self.journal.note((self, event, before))
        state = self.current or before
        assert state is not None, f"{event.TOPIC} was recorded before {self.stream} was created"
        return state
