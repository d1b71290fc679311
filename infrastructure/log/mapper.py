"""Between events and their stored bytes."""

from typing import Any

import msgspec
from eventsourcing.persistence import Mapper, StoredEvent

from application.core.log import Origin
from domain.core.aggregate import Entry
from domain.core.codec import decoder, encode
from domain.core.events import Envelope, Event, event_from, type_of
from domain.core.values import personal_fields
from infrastructure.log.sealing import Sealer

_NUL, _BACKSLASH = b"\\u0000", ord("\\")


class LoggedEvent(StoredEvent):
    """A stored event whose `state` is its whole record, and `originator_id` its stream."""

    envelope: Envelope

    def __init__(self, envelope: Envelope, state: bytes = b"") -> None:
        # A frozen dataclass sets its fields one by one, at several times the cost.
        fields = self.__dict__
        fields["envelope"], fields["state"] = envelope, state or encode(envelope)
        fields["originator_id"], fields["originator_version"] = envelope.stream, envelope.version
        fields["topic"] = envelope.type

    @classmethod
    def parse(cls, record: str) -> "LoggedEvent":
        state = record.encode()
        return cls(decoder(Envelope).decode(state), state)


class EventMapper(Mapper[str]):
    def __init__(self, sealer: Sealer) -> None:
        self.sealer = sealer

    def wrap(self, entry: Entry, position: int, origin: Origin) -> None:
        """Gives a new event its envelope."""
        aggregate, event, _ = entry
        kind, data = type(event), encode(event)
        # The log is forever: an event that could not be read back must never get into it.
        decoder(kind).decode(data)
        if personal_fields(kind):
            data = self.sealer.seal(event, data, aggregate)
        if _BACKSLASH in data and _NUL in data.replace(b"\\\\", b""):
            raise ValueError(f"{kind.TOPIC} holds a NUL, which no read model could")
        event.envelope = Envelope(
            position=position,
            stream=aggregate.stream,
            version=event.originator_version,
            type=kind.TOPIC,
            schema_version=kind.SCHEMA_VERSION,
            time=event.timestamp,
            tenant=aggregate.tenant,
            actor=origin.caller.user_id,
            correlation_id=origin.correlation_id,
            causation_id=origin.causation_id,
            data=msgspec.Raw(data),
        )

    def to_stored_event(self, domain_event: Any) -> LoggedEvent:
        return LoggedEvent(domain_event.envelope)

    def to_domain_event(self, stored_event: Any) -> Event:
        envelope: Envelope = stored_event.envelope
        data: bytes | msgspec.Raw = envelope.data
        if personal_fields(kind := type_of(envelope)):
            data = self.sealer.unseal(data)
        try:
            return event_from(kind, envelope, data)
        except msgspec.DecodeError as error:
            which = f"event {envelope.position} ({envelope.type})"
            raise msgspec.DecodeError(f"{which} cannot be read: {error}") from error
