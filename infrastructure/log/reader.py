"""Reading the log from the event loop, with the committed states that were asked for in memory."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import ExitStack
from datetime import datetime
from typing import Any, cast

from application.core.commands import Claim
from application.core.log import EventTypes
from application.core.vault import Vault
from application.core.waiting import woken
from domain.core.aggregate import Aggregate, S
from domain.core.errors import Unavailable
from domain.core.events import KEY_DESTROYED, Event
from infrastructure.log.claims import claim_digest
from infrastructure.log.committer import Commit
from infrastructure.log.recent import RecentEvents
from infrastructure.log.recorder import Recorder
from infrastructure.log.wakeups import Wakeups
from infrastructure.postgres import Connection, Postgres

_POLL_SECONDS = 0.4
_PAGE = 1000
_MAX_STATES = 20_000
_MAX_CHANGES = 20_000


class PostgresLog:
    def __init__(self, database: Postgres, vault: Vault, wakeups: Wakeups) -> None:
        self._database = database
        self._vault = vault
        self._wakeups = wakeups
        self._states = OrderedDict[str, Any]()
        self._recent = RecentEvents()
        self._kept_kinds: tuple[str, ...] = ()
        self._loading: dict[str, asyncio.Task[Any]] = {}
        #: Every change up to here is reflected in `_states`, and was announced to watchers.
        self._seen = 0

    async def start(self) -> None:
        self._seen = await self.head()

    async def head(self) -> int:
        [(position,)] = await self._database.fetch("SELECT coalesce(max(position), 0) FROM events")
        return int(position)

    async def position_at(self, time: datetime) -> int:
        [(position,)] = await self._database.fetch(
            "SELECT coalesce("
            " (SELECT position - 1 FROM events WHERE time > %s ORDER BY time, position LIMIT 1),"
            " (SELECT max(position) FROM events), 0)",
            [time],
        )
        return int(position)

    async def holder(self, claim: Claim, tenant: str) -> str | None:
        digest = claim_digest(self._vault, claim, tenant)
        rows = await self._database.fetch("SELECT holder FROM claims WHERE digest = %s", [digest])
        return str(rows[0][0]) if rows else None

    async def state_at(
        self, kind: type[Aggregate[S]], tenant: str, id: str, position: int | None = None
    ) -> S | None:
        def load(connection: Connection) -> S | None:
            aggregate = kind.blank(tenant, id)
            Recorder(connection, self._vault).load(aggregate, position)
            return aggregate.current

        return await self._database.run(load)

    async def history(
        self,
        kind: type[Aggregate[S]],
        tenant: str,
        id: str,
        after: int = 0,
        last: int | None = None,
    ) -> AsyncIterator[list[Event]]:
        def version_at(connection: Connection, position: int | None) -> int:
            aggregate = kind.blank(tenant, id)
            Recorder(connection, self._vault).load(aggregate, position)
            return aggregate.version

        def page(connection: Connection, start: int, end: int) -> list[Event]:
            recorder = Recorder(connection, self._vault)
            stored = recorder.select_events(kind.stream_of(tenant, id), gt=start, lte=end)
            return [recorder.mapper.to_domain_event(each) for each in stored]

        first = await self._database.run(version_at, after) if after else 0
        final = await self._database.run(version_at, last)
        for start in range(first, final, _PAGE):
            yield await self._database.run(page, start, min(start + _PAGE, final))

    async def state(self, kind: type[Aggregate[S]], tenant: str, id: str) -> S | None:
        stream = kind.stream_of(tenant, id)
        if stream in self._states:
            known: S | None = self._states[stream]
            return known
        if stream not in self._loading:
            self._loading[stream] = asyncio.create_task(self._load(kind, tenant, id, stream))
        return cast("S | None", await asyncio.shield(self._loading[stream]))

    def recall(self, kind: type[Aggregate[S]], tenant: str, id: str) -> S | None:
        return cast("S | None", self._states.get(kind.stream_of(tenant, id)))

    async def _load(self, kind: type[Aggregate[S]], tenant: str, id: str, stream: str) -> S | None:
        try:
            state = await self.state_at(kind, tenant, id)
        finally:
            # A change that lands meanwhile takes this task out: its answer may already be old.
            if is_current := self._loading.get(stream) is asyncio.current_task():
                del self._loading[stream]
        if is_current:
            self._remember(stream, state)
        return state

    def _remember(self, stream: str, state: Any) -> None:
        self._states[stream] = state
        if len(self._states) > _MAX_STATES:
            self._states.popitem(last=False)

    def keep_in_memory(self, kind: type[Aggregate[S]]) -> None:
        self._kept_kinds += (f"{kind.KIND}/",)

    async def read(
        self, after: int, types: EventTypes = None, limit: int = _PAGE
    ) -> tuple[list[Event], int]:
        return await self._database.run(
            lambda c: Recorder(c, self._vault).read(after, types, limit)
        )

    def read_recent(
        self, after: int, types: EventTypes, limit: int
    ) -> tuple[list[Event], int] | None:
        """From memory, if all that is known to have happened since was written here just now.

        It may lack other replicas' latest events, so it is for those whom `enrol` wakes.
        """
        return self._recent.read(after, types, limit, self._seen)

    async def read_on(
        self, after: int, types: EventTypes, limit: int = _PAGE
    ) -> tuple[list[Event], int]:
        return self.read_recent(after, types, limit) or await self.read(after, types, limit)

    async def follow(self, after: int, types: EventTypes = None) -> AsyncIterator[list[Event]]:
        grew, types = asyncio.Event(), None if types is None else frozenset(types)
        stop = self.enrol(types, grew.set)
        try:
            while True:
                try:
                    events, after = await self.read_on(after, types)
                except Unavailable:
                    await asyncio.sleep(_POLL_SECONDS)
                    continue
                if events:
                    yield events
                if len(events) < _PAGE:
                    await woken(grew, 5)
        finally:
            stop()

    def on_commit(self, types: EventTypes, wake: Callable[[], None]) -> Callable[[], None]:
        return self._wakeups.watch(None if types is None else [t.TOPIC for t in types], wake)

    def enrol(self, types: EventTypes, wake: Callable[[], None]) -> Callable[[], None]:
        """As `on_commit`, for a follower that goes on to read those events from memory."""
        enrolment = ExitStack()
        enrolment.callback(self.on_commit(types, wake))
        enrolment.callback(self._recent.keep(types))
        return enrolment.close

    def committed(self, commit: Commit) -> None:
        """Takes in this replica's own commit, before its callers hear of it."""
        # If `notice_others` got past this commit first, memory may already hold newer states.
        last = commit.events[-1].envelope.position
        is_latest = last > self._seen
        for stream, state in (commit.states or {}).items():
            self._loading.pop(stream, None)
            if is_latest and (stream in self._states or stream.startswith(self._kept_kinds)):
                self._remember(stream, state)
        if last == self._seen + len(commit.events):
            self._seen = last
        for stream in commit.ended:
            self._loading.pop(stream, None)
            self._states.pop(stream, None)
        if is_latest:
            self._recent.add(commit.events)
        self._forget_the_erased(commit.types)
        self._wakeups.committed(commit.types)

    def _forget_the_erased(self, types: Collection[str]) -> None:
        if KEY_DESTROYED in types:
            self._states.clear()
            self._loading.clear()
            self._recent.clear()

    async def notice_others(self) -> None:
        """Takes in what other replicas committed, on their word or by polling."""
        await woken(self._wakeups.heard, _POLL_SECONDS)
        self._recent.trim()
        try:
            rows = await self._database.fetch(
                "SELECT position, stream, type FROM events WHERE position > %s"
                " ORDER BY position LIMIT %s",
                [self._seen, _MAX_CHANGES],
            )
        except Unavailable:
            self._states.clear()  # Nothing in memory can be vouched for now.
            raise
        if news := [row for row in rows if row[0] > self._seen]:
            for _, stream, _ in news:
                self._states.pop(stream, None)
                self._loading.pop(stream, None)
            self._seen = news[-1][0]
            types = {type for _, _, type in news}
            self._forget_the_erased(types)
            self._wakeups.wake(types)
        if len(rows) == _MAX_CHANGES:
            self._wakeups.heard.set()
