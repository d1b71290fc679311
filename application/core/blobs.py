"""The port to large or sensitive payloads, which events name by their hash.

Commands write them through `Transaction`. A blob lasts while any holder keeps it.
"""

from collections.abc import Callable, Collection
from typing import Protocol

from application.core.commands import Transaction

#: Says whether a holder's blobs must outlive their expiry. It runs in the holder's tenant.
Spares = Callable[[Transaction, str], bool]


class Blobs(Protocol):
    async def read(self, tenant: str, hash: str, *, holder: str | None = None) -> bytes | None:
        """None once it has expired, or with `holder`, once that one no longer keeps it."""

    async def read_many(
        self, tenant: str, hashes: Collection[str], *, max_bytes: int | None = None
    ) -> dict[str, bytes]:
        """Those that still exist, and are no larger than `max_bytes`, by hash, in one query."""

    async def read_kept(self, tenant: str, hashes: Collection[str]) -> dict[str, bytes]:
        """`read_many` for blobs that the caller knows to be kept: recent ones need no query."""

    def spare(self, when: Spares) -> None:
        """Adds a reason, such as a legal hold, that stops expiry for as long as it is true."""

    async def expire(self) -> None:
        """Deletes what nothing keeps any longer. Housekeeping calls this every minute."""
