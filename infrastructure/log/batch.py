"""One database transaction, in which many commands are decided and stored together."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import Any, cast

import psycopg
import structlog
from msgspec import Struct
from msgspec.structs import astuple

from application.core.commands import A, Claim, SectionT, Transaction
from application.core.log import Origin
from application.core.managers import caused_by
from application.core.settings import Section
from application.core.vault import Vault
from domain.core.aggregate import Aggregate, Entry, Journal
from domain.core.caller import Caller
from domain.core.codec import encode
from domain.core.dispatch import Rules
from domain.core.events import Event
from domain.core.values import replace
from infrastructure.log.blob_changes import BlobChange, BlobChanges, RecentBlobs
from infrastructure.log.claims import Claims
from infrastructure.log.pipeline import Pipeline
from infrastructure.log.recorder import Recorder, insert_rows
from infrastructure.log.sealing import subject_of
from infrastructure.readmodels.rows import RowChanges
from projections.core.projection import Changes

log = structlog.get_logger()

SNAPSHOT_EVERY = 100
#: Postgres stores a part while the next is decided. Smaller ones cost more than they overlap.
PART_EVENTS = 80

_DESTROY_KEYS = (
    "DELETE FROM person_keys WHERE subject = ANY(ARRAY(SELECT json_array_elements_text(%s::json)))"
)
_UNCHANGED = nullcontext()


class _Afterwards(Struct, gc=False):
    """A block that ends with a call. It is cheaper than a generator."""

    call: Callable[[Any], None]
    argument: Any
    only_on_failure: bool = False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind or not self.only_on_failure:
            self.call(self.argument)


class Batch(Transaction, Journal):
    """Keeps what its commands did in memory, undoably, until it is sent to Postgres."""

    origin: Origin
    has_destroyed_a_key = False
    #: Something that had been sent had to be undone, so all of it must be rolled back.
    is_spoilt = False

    def __init__(
        self,
        connection: Pipeline,
        recorder: Recorder,
        vault: Vault,
        settings: Section,
        cache: dict[str, Aggregate[Any]],
        recent: RecentBlobs,
        rules: Rules[Changes],
        now: datetime,
    ) -> None:
        Journal.__init__(self, now)
        self.recorder = recorder
        self.connection = connection
        self.vault = vault
        self._sections = {type(each): each for each in astuple(settings)}
        self._cache = cache
        self._rows = RowChanges(rules)
        #: The events that have left `entries` for Postgres, their types, and their aggregates.
        self.sent: list[Event] = []
        self.types: set[str] = set()
        self.changed: dict[str, Aggregate[Any]] = {}
        #: The latest position of each stream whose version passed a multiple of `SNAPSHOT_EVERY`.
        self._due: dict[str, int] = {}
        self._opened: dict[tuple[type, str, str], Any] = {}
        self._statements: list[tuple[str, Any]] = []
        self._blobs = BlobChanges(self.connection, vault, recent)
        self._touched: dict[Hashable, None] = {}
        self.claims = Claims(connection, vault)

    def speak_for(self, origin: Origin) -> None:
        self.origin, self.caller, self.correlation_id = origin, origin.caller, origin.correlation_id

    @property
    def size(self) -> int:
        return len(self.sent) + len(self.entries)

    def go_on_at(self, now: datetime) -> None:
        """For commands that came after the batch began. The events of a part share one time."""
        self._send(is_last=False)
        self.now = max(self.now, now)

    def note(self, entry: Entry) -> None:
        self.entries.append(entry)
        recorder = self.recorder
        recorder.mapper.wrap(entry, recorder.head.position + len(self.entries), self.origin)

    def stage(self, sql: str, row: Any) -> None:
        """Adds a row to a statement over a JSON array, which runs when the batch commits.

        Statements run in the order staged, and neighbours with the same SQL run as one.
        """
        self._statements.append((sql, row))

    def first_to_touch(self, row: Hashable) -> bool:
        """False if this batch already staged a change to `row`, which a SELECT would not show."""
        is_first = row not in self._touched
        self._touched.setdefault(row)
        return is_first

    def settings(self, section: type[SectionT]) -> SectionT:
        return cast(SectionT, self._sections[section])

    def open(self, kind: type[A], id: str, *, is_new: bool = False) -> A:
        key = kind, self.caller.tenant, id
        aggregate: A | None = self._opened.get(key)
        if aggregate is None:
            aggregate = self._opened[key] = self._take(*key, is_new)
        return aggregate

    def _take(self, kind: type[A], tenant: str, id: str, is_new: bool) -> A:
        stream = kind.stream_of(tenant, id)
        # Taken out and put back, so that the cache's order is that of last use.
        aggregate = self._cache.pop(stream, None)
        if aggregate is None:
            aggregate = kind.blank(tenant, id)
            if not is_new:
                self.recorder.load(aggregate)
        self._cache[stream] = aggregate
        aggregate.journal = self
        return cast(A, aggregate)

    def open_all(self, kind: type[A], ids: Iterable[str]) -> None:
        tenant = self.caller.tenant
        missing = {id for id in ids if kind.stream_of(tenant, id) not in self._cache}
        if aggregates := [kind.blank(tenant, id) for id in missing]:
            self.recorder.load_all(aggregates)
            self._cache.update({aggregate.stream: aggregate for aggregate in aggregates})

    def past_event(self, aggregate: Aggregate[Any], version: int) -> Event:
        for owner, event, _ in self.entries:
            if owner is aggregate and event.originator_version == version:
                return event
        [stored] = self.recorder.select_events(aggregate.stream, gt=version - 1, lte=version)
        return self.recorder.mapper.to_domain_event(stored)

    def prefetch(self, claims: Iterable[Claim]) -> None:
        self.claims.fetch([self.claims.digest(claim, self.caller.tenant) for claim in claims])

    def holder(self, claim: Claim, *, is_new: bool = False) -> str | None:
        return self.claims.holder(self.claims.digest(claim, self.caller.tenant), is_new=is_new)

    def assign(self, claim: Claim, holder: str | None) -> None:
        self.claims.assign(self.claims.digest(claim, self.caller.tenant), holder)

    def put_blob(self, content: bytes, holder: str, *, until: datetime | None = None) -> str:
        return self._blobs.put(self.caller.tenant, content, holder, until)

    def keep_blob(self, hash: str, holder: str, *, until: datetime | None = None) -> None:
        if hash:
            self._blobs.append(BlobChange(self.caller.tenant, holder, until, hash))

    def release_blobs(self, holder: str, *, at: datetime | None = None) -> None:
        self._blobs.append(BlobChange(self.caller.tenant, holder, at or self.now))

    def read_blob(self, hash: str) -> bytes | None:
        return self._blobs.read(self.caller.tenant, hash)

    def recall_blob(self, hash: str) -> bytes | None:
        return self._blobs.recent.get(hash)

    def destroy_key(self, person_id: str) -> None:
        self.stage(_DESTROY_KEYS, subject_of(self.caller.tenant, person_id))
        self.has_destroyed_a_key = True

    def attempt(self) -> AbstractContextManager[None]:
        lengths = (
            len(self.sent),
            len(self.entries),
            len(self.claims.changes),
            len(self._statements),
            len(self._touched),
            len(self._blobs),
            len(self.recorder.mapper.sealer.new_keys),
        )
        return _Afterwards(self._undo, lengths, only_on_failure=True)

    @contextmanager
    def if_possible(self) -> Iterator[None]:
        try:
            with self.attempt():
                yield
        except psycopg.Error:
            raise
        except Exception as error:
            log.debug("shortcut not taken", error=type(error).__name__)

    def _undo(self, lengths: Sequence[int]) -> None:
        sent, events, claims, statements, touched, blobs, keys = lengths
        if len(self.sent) > sent:
            self.is_spoilt = True
            return
        while len(self._touched) > touched:
            self._touched.popitem()
        self.undo_to(events)
        self.recorder.mapper.sealer.forget_new_keys(keep=keys)
        del self._blobs[blobs:]
        self.claims.undo_to(claims)
        del self._statements[statements:]

    def acting(
        self,
        *,
        caller: Caller | None = None,
        tenant: str | None = None,
        correlation_id: str | None = None,
    ) -> AbstractContextManager[None]:
        if not (caller or tenant) and correlation_id == self.correlation_id:
            return _UNCHANGED
        before, caller = self.origin, caller or self.caller
        if tenant:
            caller = replace(caller, tenant=tenant)
        self.speak_for(Origin(caller, correlation_id or self.correlation_id, before.causation_id))
        return _Afterwards(self.speak_for, before)

    def reacting(self, manager: str, cause: Event) -> AbstractContextManager[None]:
        before = self.origin
        self.speak_for(caused_by(cause, manager))
        return _Afterwards(self.speak_for, before)

    def send_ahead(self) -> None:
        if len(self.entries) >= PART_EVENTS:
            self._send(is_last=False)

    def _send(self, *, is_last: bool) -> None:
        """Events go first, so that Postgres inserts them while their rows are worked out here."""
        events = [event for _, event, _ in self.entries]
        for aggregate, event, _ in self.entries:
            self.changed[aggregate.stream] = aggregate
            self.types.add(event.TOPIC)
            if event.originator_version % SNAPSHOT_EVERY == 0 or aggregate.stream in self._due:
                self._due[aggregate.stream] = event.envelope.position
        self.sent += events
        self.entries.clear()
        self.recorder.insert_events(list(map(self.recorder.mapper.to_stored_event, events)))
        self.connection.flush()
        self.claims.post()
        self._post(self._blobs.statements())
        self._blobs.clear()
        self._rows.extend(events)
        self._post(self._rows.take(is_last=is_last))
        self.connection.flush()

    def commit(self) -> None:
        assert not self.is_spoilt, "a command carried on after undoing what it had sent ahead"
        self._send(is_last=True)
        due = ((self.changed[stream], position) for stream, position in self._due.items())
        snapshots = [
            self.recorder.snapshot(each, position) for each, position in due if each.exists
        ]
        staged = groupby(self._statements, key=itemgetter(0))
        self._post(
            [
                (insert_rows("snapshots"), snapshots),
                (insert_rows("person_keys"), self.recorder.mapper.sealer.new_keys),
                *((sql, [row for _, row in rows]) for sql, rows in staged),
            ]
        )
        self.connection.post("COMMIT")
        self.connection.settle()

    def _post(self, statements: Iterable[tuple[str, Sequence[Any]]]) -> None:
        for sql, rows in statements:
            if rows:
                self.connection.post(sql, encode(rows))

    def close(self) -> None:
        """Lets go of everything, since cached aggregates still point here."""
        vars(self).clear()
