"""The SQL of the log: appending to the hash chain, and reading events and aggregates back."""

from binascii import hexlify
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from hashlib import sha256
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
from eventsourcing.application import project_aggregate
from eventsourcing.persistence import AggregateRecorder

from application.core.log import EventTypes
from application.core.vault import Vault
from domain.core import chain
from domain.core.aggregate import Aggregate
from domain.core.codec import decoder, encode
from domain.core.events import Event
from domain.core.values import memoized
from infrastructure.log.mapper import EventMapper, LoggedEvent
from infrastructure.log.pipeline import Pipeline
from infrastructure.log.sealing import Sealer
from infrastructure.postgres import Connection
from infrastructure.vault import Cipher

SELECT_HEAD = "SELECT position, hash, time FROM events ORDER BY position DESC LIMIT 1"
_END = 2**63 - 1
_PAGE = 2000

_NAMES = ("version", "stream", "type", "tenant", "actor", "correlation_id")
_COLUMNS = [attrgetter(name) for name in _NAMES]
#: By column, which Postgres reads much faster than objects. JSON never holds a bare chr(30).
_APPEND = f"""
    INSERT INTO events
    SELECT %s::bigint + n, version::bigint, %s::timestamptz, stream, type, tenant, actor,
        correlation_id, substring(%s::bytea FROM n::int * 32 - 31 FOR 32), record::json
    FROM ROWS FROM ({"json_array_elements_text(%s::json), " * len(_NAMES)}
        string_to_table(%s::text, chr(30))) WITH ORDINALITY r({", ".join(_NAMES)}, record, n)
"""


class Head(NamedTuple):
    """The end of the log."""

    position: int = 0
    hash: bytes = chain.GENESIS
    time: datetime = datetime.min.replace(tzinfo=UTC)


def insert_rows(table: str, then: str = "") -> str:
    """A statement that inserts all the rows of one JSON array."""
    rows = f"json_populate_recordset(NULL::{table}, %s::json)"
    return f"INSERT INTO {table} SELECT * FROM {rows} {then}"


def as_json(rows: Iterable[Any]) -> list[str]:
    return [encode(list(rows)).decode()]


@memoized
def _shape(kind: type[Aggregate[Any]]) -> str:
    """Changes with the state's fields, which sets older snapshots aside."""
    return sha256(encode(msgspec.json.schema(kind.STATE))).hexdigest()[:16]


class Recorder(AggregateRecorder):
    """The log, through one connection, for one transaction or one read."""

    def __init__(
        self, connection: Connection, vault: Vault, ciphers: dict[str, Cipher] | None = None
    ) -> None:
        self.connection = connection
        self.mapper = EventMapper(Sealer(connection, vault, {} if ciphers is None else ciphers))
        self.head = Head()

    def insert_events(self, stored_events: Sequence[Any], **kwargs: Any) -> None:
        """Appends one commit's events after `head`, which the caller read under the log's lock."""
        if not stored_events:
            return
        records = [stored.state for stored in stored_events]
        envelopes = [stored.envelope for stored in stored_events]
        _, *hashes = accumulate(map(chain.digest_of, records), chain.link, initial=self.head.hash)
        before, time = self.head.position, envelopes[-1].time
        assert isinstance(self.connection, Pipeline)
        self.connection.post(
            _APPEND,
            b"%d" % before,
            time.isoformat().encode(),
            b"\\x" + hexlify(b"".join(hashes)),
            *[encode(list(map(column, envelopes))) for column in _COLUMNS],
            b"\x1e".join(records),
        )
        self.head = Head(before + len(records), hashes[-1], time)

    def select_events(
        self,
        originator_id: UUID | str,
        *,
        gt: int | None = None,
        lte: int | None = None,
        desc: bool = False,
        limit: int | None = None,
    ) -> list[LoggedEvent]:
        rows = self.connection.execute(
            "SELECT record::text FROM events WHERE stream = %s AND version > %s AND version <= %s"
            f" ORDER BY version {'DESC' if desc else ''} LIMIT %s",
            [originator_id, gt or 0, lte or _END, limit],
        )
        return [LoggedEvent.parse(record) for (record,) in rows]

    def read_head(self) -> Head:
        return Head(*self.connection.execute(SELECT_HEAD).fetchone() or ())

    def read(self, after: int, types: EventTypes, limit: int) -> tuple[list[Event], int]:
        """Positions have no gaps and commit in order, so nothing can appear behind the head."""
        head = self.read_head().position
        if head <= after:
            return [], after
        if types is None:
            wanted = "SELECT position FROM events WHERE position > %(after)s"
        else:  # One index range for each type, so that rare types are found without a scan.
            wanted = (
                "SELECT position FROM unnest(%(types)s::text[]) AS wanted, LATERAL ("
                " SELECT position FROM events WHERE (type, position) > (wanted, %(after)s)"
                " AND type = wanted ORDER BY type, position LIMIT %(limit)s) found"
            )
        rows = self.connection.execute(
            f"SELECT record::text FROM events WHERE position = ANY(ARRAY({wanted}"
            " ORDER BY position LIMIT %(limit)s)) AND position <= %(head)s ORDER BY position",
            {
                "after": after,
                "head": head,
                "limit": limit,
                "types": [kind.TOPIC for kind in types or ()],
            },
        )
        events = [self.mapper.to_domain_event(LoggedEvent.parse(record)) for (record,) in rows]
        return events, events[-1].envelope.position if len(events) == limit else head

    def load(self, aggregate: Aggregate[Any], position: int | None = None) -> None:
        """Brings a blank aggregate to its state at `position`, from the nearest snapshot."""
        position = _END if position is None else position
        snapshot = self.connection.execute(
            "SELECT version, state::text FROM snapshots WHERE stream = %s AND position <= %s"
            " AND shape = %s ORDER BY position DESC LIMIT 1",
            [aggregate.stream, position, _shape(type(aggregate))],
        ).fetchone()
        if snapshot:
            aggregate.version, state = snapshot
            unsealed = self.mapper.sealer.unseal(state.encode())
            aggregate.current = decoder(aggregate.STATE).decode(unsealed)
        while True:
            page = self.select_events(aggregate.stream, gt=aggregate.version, limit=_PAGE)
            wanted = [stored for stored in page if stored.envelope.position <= position]
            project_aggregate(aggregate, map(self.mapper.to_domain_event, wanted))
            if len(wanted) < _PAGE:
                return

    def load_all(self, aggregates: Sequence[Aggregate[Any]]) -> None:
        """Brings blank aggregates up to date from their events alone."""
        by_stream = {aggregate.stream: aggregate for aggregate in aggregates}
        for stream, record in self.connection.execute(
            "SELECT stream, record::text FROM events WHERE stream = ANY(%s)"
            " ORDER BY stream, version",
            [list(by_stream)],
        ):
            self.mapper.to_domain_event(LoggedEvent.parse(record)).mutate(by_stream[stream])

    def snapshot(self, aggregate: Aggregate[Any], position: int) -> dict[str, Any]:
        """A row for `snapshots`. Older ones are kept, since they make past states quick to read."""
        state = self.mapper.sealer.seal(aggregate.state, encode(aggregate.state), aggregate)
        return {
            "stream": aggregate.stream,
            "position": position,
            "version": aggregate.version,
            "shape": _shape(type(aggregate)),
            "state": msgspec.Raw(state),
        }
