"""What dispatch reads. It may be out of date, so commands check it against the aggregates."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Protocol

from domain.jobs.job import Attempt, JobRecord, JobState
from domain.jobs.workers import LiveWorker, WorkerReport


class Queue(Protocol):
    async def find(self, tenant: str, id: str) -> JobRecord | None: ...

    async def unchecked(self, now: datetime, limit: int) -> list[JobRecord]:
        """Those of every tenant that wait for policy, oldest first."""

    async def heads(self, tenant: str, now: datetime) -> list[JobState]:
        """The next job of each lane."""

    async def fronts(
        self, tenant: str, lanes: Sequence[str], now: datetime, limit: int
    ) -> list[JobState]:
        """Up to `limit` jobs of each lane, all in the order in which they should run."""

    async def counts(self, tenant: str | None) -> dict[str, int]:
        """How many jobs are in each unfinished state, approval gates aside."""

    async def count_leased(self, tenant: str, pool: str | None = None) -> int: ...

    async def with_runners(self) -> list[JobRecord]:
        """Those that Docker or Slurm pools have taken."""

    async def held_by(self, tenant: str, worker_id: str) -> list[Attempt]: ...

    async def taken_from(
        self, tenant: str, worker_id: str, since: datetime
    ) -> list[tuple[str, str]]:
        """The id and state of the worker's jobs that were cancelled or timed out."""

    async def leased_before(self, time: datetime) -> list[Attempt]:
        """The attempts that workers have held since before a time."""

    async def out_of_time(self, now: datetime) -> list[Attempt]: ...

    async def pools_to_tend(self) -> list[tuple[str, str]]:
        """The tenant and name of each pool that drains, or has a runner."""


class Presence(Protocol):
    """Which workers and leases are alive. It is no history, so it stays out of the log."""

    async def note(self, tenant: str, worker_id: str, said: dict[str, object]) -> WorkerReport:
        """Keeps the worker alive, and returns all that is known once these fields are added."""

    async def workers(self, tenant: str | None) -> list[LiveWorker]: ...

    async def renew(self, attempts: Collection[Attempt]) -> None: ...

    async def renewed_since(self, time: datetime) -> set[Attempt]:
        """It forgets older renewals."""
