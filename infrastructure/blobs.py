"""Reading blobs out of Postgres, and deleting those that nothing keeps."""

import asyncio
from collections.abc import Collection
from datetime import timedelta

from application.core.blobs import Spares
from application.core.commands import Command, Transaction
from application.core.log import Clock, Origin, Writer
from application.core.vault import Vault
from domain.core.aggregate import FACILITY
from domain.core.caller import system
from infrastructure.log.batch import Batch
from infrastructure.log.blob_changes import SELECT_BLOBS, RecentBlobs
from infrastructure.postgres import Postgres

_Reading = asyncio.Task[dict[str, bytes]]

_CHUNK = 500
#: What encryption adds: a nonce and a tag.
_BOX_BYTES = 28
#: How long until a blob that was spared is looked at again.
_SPARED_FOR = timedelta(hours=1)

_EXPIRED = (
    "SELECT tenant, holder, hash FROM blob_holders WHERE expires_at <= %s"
    " ORDER BY expires_at LIMIT %s"
)
_LET_GO = (
    "DELETE FROM blob_holders t USING json_populate_recordset(NULL::blob_holders, %s::json) r"
    " WHERE t.holder = r.holder AND t.tenant = r.tenant AND t.hash = r.hash"
    " AND t.expires_at <= r.expires_at"
)
_DELETE_UNHELD = (
    "DELETE FROM blobs t WHERE hash = ANY(ARRAY(SELECT json_array_elements_text(%s::json)))"
    " AND NOT EXISTS (SELECT FROM blob_holders h WHERE h.hash = t.hash)"
)


class _Expire(Command[int]):
    """Runs under the log's lock, so nothing can start to keep a blob while it is being deleted."""

    spares: list[Spares]

    def decide(self, tx: Transaction) -> int:
        assert isinstance(tx, Batch)
        expired = tx.connection.execute(_EXPIRED, [tx.now, _CHUNK]).fetchall()
        gone = []
        for tenant, holder, hash in expired:
            with tx.acting(tenant=tenant):
                if any(spares(tx, holder) for spares in self.spares):
                    tx.keep_blob(hash, holder, until=tx.now + _SPARED_FOR)
                else:
                    gone.append({"tenant": tenant, "holder": holder, "hash": hash})
        for row in gone:
            tx.stage(_LET_GO, {**row, "expires_at": tx.now})
        for row in gone:
            tx.stage(_DELETE_UNHELD, row["hash"])
        return len(expired)


class PostgresBlobs:
    def __init__(
        self, database: Postgres, writer: Writer, vault: Vault, clock: Clock, recent: RecentBlobs
    ) -> None:
        self._recent = recent
        self._database = database
        self._writer = writer
        self._vault = vault
        self._clock = clock
        self._spares: list[Spares] = []
        self._gathering: dict[tuple[str, int | None], tuple[set[str], _Reading]] = {}

    async def read(self, tenant: str, hash: str, *, holder: str | None = None) -> bytes | None:
        if holder is not None and not await self._database.fetch(
            "SELECT 1 FROM blob_holders WHERE holder = %s AND tenant = %s AND hash = %s",
            [holder, tenant, hash],
        ):
            return None
        return (await self.read_many(tenant, [hash])).get(hash)

    async def read_many(
        self, tenant: str, hashes: Collection[str], *, max_bytes: int | None = None
    ) -> dict[str, bytes]:
        """Reads that are asked for in one turn of the event loop share a query."""
        if not (wanted := {hash for hash in hashes if hash}):
            return {}
        key = tenant, max_bytes
        if key not in self._gathering:
            self._gathering[key] = set(), asyncio.create_task(self._read_gathered(*key))
        gathered, reading = self._gathering[key]
        gathered |= wanted
        found = await asyncio.shield(reading)
        return {hash: found[hash] for hash in wanted if hash in found}

    async def read_kept(self, tenant: str, hashes: Collection[str]) -> dict[str, bytes]:
        known = {hash: content for hash in hashes if (content := self._recent.get(hash))}
        return known | await self.read_many(tenant, set(hashes) - known.keys())

    async def _read_gathered(self, tenant: str, max_bytes: int | None) -> dict[str, bytes]:
        wanted, _ = self._gathering.pop((tenant, max_bytes))
        most = 2**31 - 1 if max_bytes is None else max_bytes + _BOX_BYTES
        rows = await self._database.fetch(
            f"{SELECT_BLOBS} AND length(box) <= %s", [tenant, list(wanted), most]
        )
        return {hash: self._vault.decrypt(box) for hash, box in rows}

    def spare(self, when: Spares) -> None:
        self._spares.append(when)

    async def expire(self) -> None:
        origin = Origin(system("housekeeping", FACILITY), "", "")
        while await self._database.fetch(_EXPIRED, [self._clock.now(), 1]):
            if await self._writer.execute(_Expire(spares=self._spares), origin) < _CHUNK:
                return
