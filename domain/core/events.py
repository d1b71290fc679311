"""What an event is. Their names and fields are the storage format: add, never alter."""

from datetime import datetime
from decimal import Decimal
from typing import Any, ClassVar

import msgspec
from eventsourcing.domain import CanMutateAggregate

from domain.core.codec import decoder, encode
from domain.core.errors import Unavailable
from domain.core.values import Value, like, replace, shared_values

#: Every event class, by its stable type name.
EVENT_TYPES: dict[str, type["Event"]] = {}
#: After an event of this type, any state in memory may hold what its person's key protected.
KEY_DESTROYED = "audit.key_destroyed"

_decode_untyped = msgspec.json.Decoder(float_hook=Decimal).decode


class Envelope(msgspec.Struct, kw_only=True, gc=False):
    """An event as the log stores it. The hash chain covers exactly this JSON.

    It is no `Value`, whose metaclass makes it four times slower to build on Python 3.11.
    """

    position: int
    stream: str
    version: int
    type: str
    schema_version: int
    time: datetime
    tenant: str
    actor: str
    correlation_id: str
    causation_id: str
    data: msgspec.Raw


class _Recorded(CanMutateAggregate[str]):
    """What recording adds to an event, beside its own fields."""

    envelope: Envelope


class Event(Value, _Recorded, dict=True):
    """A fact, declared as `class Paid(Event, topic="ledger.paid")`.

    A recorded event also has `originator_id` (its aggregate's id), `timestamp` and `envelope`.
    A new field needs a default. For any other change, raise `SCHEMA_VERSION` and write `upcast`.
    """

    TOPIC: ClassVar[str]
    SCHEMA_VERSION: ClassVar[int] = 1

    def __init_subclass__(cls, **options: Any) -> None:
        if "TOPIC" in vars(cls) and EVENT_TYPES.setdefault(cls.TOPIC, cls) is not cls:
            raise TypeError(f"two events are named {cls.TOPIC}")

    @classmethod
    def upcast(cls, data: dict[str, Any], version: int) -> dict[str, Any]:
        """Turns the data of schema `version` into that of the next one."""
        raise TypeError(f"{cls.TOPIC} has no upcast from schema version {version}")

    def evolve(self, state: Any) -> Any:
        """The aggregate's state after this event. It reruns on replay, so it never refuses."""
        return state

    def apply(self, aggregate: Any) -> None:
        aggregate.current = self.evolve(aggregate.current)


class Created(Event):
    """Starts an aggregate: its state is made from the same-named fields."""

    def initial(self, kind: type[Any]) -> Any:
        return like(kind, self, id=self.originator_id)

    def apply(self, aggregate: Any) -> None:
        aggregate.current = self.initial(aggregate.STATE)


class Changed(Event):
    """Overwrites the same-named fields of the state."""

    def changes(self, kind: type[Any]) -> dict[str, Any]:
        return shared_values(kind, type(self))(self)

    def evolve(self, state: Any) -> Any:
        return replace(state, **self.changes(type(state)))


class Removed(Event):
    """Ends an aggregate. Its history stays, and its id may be used again."""

    def evolve(self, state: Any) -> None:
        return None


def type_of(envelope: Envelope) -> type[Event]:
    kind = EVENT_TYPES.get(envelope.type)
    if kind is None or envelope.schema_version > kind.SCHEMA_VERSION:
        raise Unavailable(
            f"event {envelope.position} was written by a newer Comptroller: upgrade this one"
        )
    return kind


def event_from(kind: type[Event], envelope: Envelope, data: bytes | msgspec.Raw) -> Event:
    """The recorded event, brought up to its present schema. `data` has been unsealed."""
    for version in range(envelope.schema_version, kind.SCHEMA_VERSION):
        data = encode(kind.upcast(_decode_untyped(data), version))
    event = decoder(kind).decode(data)
    event.originator_id = envelope.stream.split("/", 2)[2]
    event.originator_version = envelope.version
    event.timestamp = envelope.time
    event.envelope = envelope
    return event
