"""Group commit: one transaction decides and stores many commands."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import psycopg

from application.core.commands import Command
from application.core.log import Clock, Origin
from application.core.settings import Section
from application.core.vault import Vault
from domain.core.aggregate import Aggregate
from domain.core.errors import Unavailable
from domain.core.events import KEY_DESTROYED, Event
from infrastructure import postgres
from infrastructure.log.batch import Batch
from infrastructure.log.blob_changes import RecentBlobs
from infrastructure.log.claims import select_claims
from infrastructure.log.mapper import LoggedEvent
from infrastructure.log.pipeline import Pipeline
from infrastructure.log.recorder import SELECT_HEAD, Head, Recorder
from infrastructure.log.replies import Replies, select_replies
from infrastructure.log.schema import LOCK_LOG
from infrastructure.readmodels.catalog import Catalog
from infrastructure.vault import Cipher

#: Further behind other replicas than this, it is quicker to forget the cache than to update it.
_CATCH_UP_EVENTS = 5000
#: A batch that has grown this large commits, and leaves the other commands for the next.
_BATCH_EVENTS = 4000
BATCH_COMMANDS = 500
#: A batch with this many events takes in those who came meanwhile, so many times over.
_CROWDED_EVENTS = 16
_LATE_ROUNDS = 3
_KEPT_CIPHERS = 1000
#: Postgres itself ends a transaction that is idle, but not one that froze inside a pipeline.
_END_FROZEN_HOLDER = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE datname = current_database() AND relation = 'installation'::regclass
        AND mode = 'ExclusiveLock' AND granted AND wait_event = 'ClientRead'
        AND state_change < clock_timestamp() - interval '{postgres.FROZEN_SECONDS} s'
"""


class Request(NamedTuple):
    command: Command[Any]
    origin: Origin


class Commit(NamedTuple):
    """What became of the first `len(outcomes)` requests: a result or an exception for each."""

    outcomes: list[Any]
    #: The events it stored, their types, and the states they led to by stream.
    events: Sequence[Event] = ()
    types: frozenset[str] = frozenset()
    states: dict[str, Any] | None = None
    #: The streams that it changed and that are over, whose states are left out.
    ended: Sequence[str] = ()


def _after(taken: int, queue: Sequence[Request]) -> list[Request]:
    return list(queue[taken:BATCH_COMMANDS])


def _digests_of(requests: Sequence[Request], batch: Batch) -> list[str]:
    digest = batch.claims.digest
    return [digest(c, r.origin.caller.tenant) for r in requests for c in r.command.claims()]


def _keys_of(requests: Sequence[Request]) -> list[str]:
    return [r.origin.idempotency.key for r in requests if r.origin.idempotency]


class Committer:
    """Owns the writer's connection and its cache of aggregates. It blocks, on one thread."""

    def __init__(
        self,
        url: str,
        vault: Vault,
        clock: Clock,
        catalog: Catalog,
        settings: Section,
        cache_size: int,
    ) -> None:
        self._url = url
        self._vault = vault
        self._clock = clock
        self._catalog = catalog
        self._settings = settings
        self._cache_size = cache_size
        self._cache: dict[str, Aggregate[Any]] = {}
        self._ciphers: dict[str, Cipher] = {}
        self.recent_blobs = RecentBlobs()
        self._head = Head()
        self._connection: Pipeline | None = None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
        self._forget()

    def _forget(self) -> None:
        for kept in (self._cache, self._ciphers, self.recent_blobs):
            kept.clear()

    def commit(self, queue: Sequence[Request]) -> Commit:
        """Always settles at least the first request. Another thread may append to `queue`."""
        requests = _after(0, queue)
        try:
            with postgres.outages_refused():
                return self._commit(requests, queue)
        except Exception as error:
            self.close()  # This rolls back and empties the cache.
            if isinstance(error, Unavailable) or len(requests) == 1:
                return Commit([error] * len(requests))
            # One command's data was rejected: halve the batch until it stands alone.
            return self.commit(requests[: len(requests) // 2])

    def _commit(self, requests: list[Request], queue: Sequence[Request]) -> Commit:
        try:
            batch, replies = self._begin(requests)
        except psycopg.Error as error:  # Nothing was written yet, so it is safe to try again.
            if isinstance(error, psycopg.errors.LockNotAvailable) and self._connection:
                self._connection.execute(f"ROLLBACK; {_END_FROZEN_HOLDER}")
            elif not (self._connection and self._connection.broken):
                raise
            self.close()
            batch, replies = self._begin(requests)
        outcomes = []
        for request in chain(requests[:], self._latecomers(requests, queue, batch, replies)):
            batch.send_ahead()
            outcomes.append(self._decide(request, batch, replies))
            if batch.size >= _BATCH_EVENTS or batch.has_destroyed_a_key:
                break
        batch.commit()
        self._head = batch.recorder.head
        changed = batch.changed
        ended = [stream for stream, aggregate in changed.items() if aggregate.is_over]
        for stream in ended:
            del changed[stream], self._cache[stream]
        commit = Commit(
            outcomes,
            batch.sent,
            frozenset(batch.types),
            {stream: aggregate.current for stream, aggregate in changed.items()},
            ended,
        )
        if batch.has_destroyed_a_key:
            self._forget()
        if len(self._ciphers) > _KEPT_CIPHERS:
            self._ciphers.clear()
        batch.close()
        for stream in list(islice(self._cache, max(0, len(self._cache) - self._cache_size))):
            del self._cache[stream]
        return commit

    def _latecomers(
        self, requests: list[Request], queue: Sequence[Request], batch: Batch, replies: Replies
    ) -> Iterator[Request]:
        """Those who came while a large batch was decided. They are added to its `requests`."""
        for _ in range(_LATE_ROUNDS):
            late = _after(len(requests), queue)
            if not late or batch.size < _CROWDED_EVENTS:
                return
            requests += late
            batch.go_on_at(self._clock.now())
            batch.claims.fetch(_digests_of(late, batch))
            replies.fetch(_keys_of(late))
            yield from late

    def _decide(self, request: Request, batch: Batch, replies: Replies) -> Any:
        command, origin = request
        batch.speak_for(origin)
        try:
            with batch.attempt():
                if origin.idempotency:
                    return replies.decide_once(command, origin.idempotency)
                return command.decide(batch)
        except Exception as error:
            if batch.is_spoilt or isinstance(error, psycopg.Error):
                raise
            return error

    def _begin(self, requests: Sequence[Request]) -> tuple[Batch, Replies]:
        """Takes the lock and reads what the batch is known to need, in one round trip."""
        if self._connection is None:
            self._connection = postgres.connect_as(Pipeline, self._url)
            self._connection.execute(
                f"{postgres.BATCH_PLANS}; SET plan_cache_mode = force_generic_plan;"
                f" SET lock_timeout = '{postgres.FROZEN_SECONDS + 1}s'"
            )
            self._connection.prepare_threshold = 1
        recorder = Recorder(self._connection, self._vault, self._ciphers)
        batch = Batch(
            self._connection,
            recorder,
            self._vault,
            self._settings,
            self._cache,
            self.recent_blobs,
            self._catalog.inline_rules,
            self._clock.now(),
        )
        digests, keys = _digests_of(requests, batch), _keys_of(requests)
        cursor = self._connection.execute(
            f"BEGIN; {LOCK_LOG}; SELECT read_models FROM installation; {SELECT_HEAD};"
            f" {select_claims(digests)}; {select_replies(keys)}",
            prepare=False,
        )
        [(shape,)], head, claims, replies = (cursor.set_result(n).fetchall() for n in range(2, 6))
        self._catalog.require(shape)
        recorder.head = Head(*head[0]) if head else Head()
        self._catch_up(recorder)
        # Times never go back, whatever the replicas' clocks say, so a time names a position.
        batch.now = max(self._clock.now(), recorder.head.time)
        batch.claims.learn(digests, claims)
        return batch, Replies(batch, replies)

    def _catch_up(self, recorder: Recorder) -> None:
        """Folds what other replicas wrote into the cached aggregates."""
        known, self._head = self._head, recorder.head
        if known == recorder.head:
            return
        if not self._cache or not 0 < recorder.head.position - known.position <= _CATCH_UP_EVENTS:
            self._forget()
            return
        for stream, type, record in recorder.connection.execute(
            "SELECT stream, type, record::text FROM events WHERE position > %s ORDER BY position",
            [known.position],
        ):
            if type == KEY_DESTROYED:
                self._forget()
            elif aggregate := self._cache.get(stream):
                recorder.mapper.to_domain_event(LoggedEvent.parse(record)).mutate(aggregate)
