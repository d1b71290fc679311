"""The claims that one batch reads, takes and frees."""

from collections.abc import Iterable
from typing import Any

from application.core.commands import Claim
from application.core.vault import Vault
from domain.core.aggregate import FACILITY
from domain.core.codec import encode
from infrastructure.log.pipeline import Pipeline

_TAKE = "INSERT INTO claims SELECT key::uuid, value FROM json_each_text(%s::json)"
_DROP = "DELETE FROM claims WHERE digest = ANY(%s::uuid[])"


def claim_digest(vault: Vault, claim: Claim, tenant: str) -> str:
    kind, values, facility, order = claim
    return order + vault.digest(kind, FACILITY if facility else tenant, *values)[len(order) :]


def uuid_array(digests: Iterable[str]) -> str:
    return f"{{{','.join(digests)}}}"


def select_claims(digests: Iterable[str]) -> str:
    """Digests are hex, so they can stand in the SQL, and share a round trip with others."""
    return (
        "SELECT replace(digest::text, '-', ''), holder FROM claims"
        f" WHERE digest = ANY('{uuid_array(digests)}')"
    )


class Claims:
    def __init__(self, connection: Pipeline, vault: Vault) -> None:
        self._connection = connection
        self._vault = vault
        self._digests: dict[tuple[Claim, str], str] = {}
        #: Holders as the database has them, and as they are now.
        self._stored: dict[str, str | None] = {}
        self._holders: dict[str, str | None] = {}
        #: Each change that was not yet posted, with the holder before it.
        self.changes: list[tuple[str, str | None]] = []

    def digest(self, claim: Claim, tenant: str) -> str:
        digest = self._digests.get((claim, tenant))
        if digest is None:
            digest = self._digests[claim, tenant] = claim_digest(self._vault, claim, tenant)
        return digest

    def learn(self, digests: Iterable[str], found: Iterable[Any]) -> None:
        holders = dict.fromkeys(digests) | dict(found)
        self._stored |= holders
        self._holders |= holders

    def fetch(self, digests: Iterable[str]) -> None:
        if unknown := {digest for digest in digests if digest not in self._holders}:
            self.learn(unknown, self._connection.execute(select_claims(unknown), prepare=False))

    def holder(self, digest: str, *, is_new: bool = False) -> str | None:
        if digest not in self._holders:
            if is_new:
                self._holders[digest] = self._stored[digest] = None
            else:
                self.fetch([digest])
        return self._holders[digest]

    def assign(self, digest: str, holder: str | None) -> None:
        self.changes.append((digest, self.holder(digest)))
        self._holders[digest] = holder

    def undo_to(self, length: int) -> None:
        self._holders.update(reversed(self.changes[length:]))
        del self.changes[length:]

    def post(self) -> None:
        stored, holders = self._stored, self._holders
        changed = {d: holders[d] for d, _ in self.changes if holders[d] != stored[d]}
        if dropped := [digest for digest in changed if stored[digest] is not None]:
            self._connection.post(_DROP, uuid_array(dropped).encode())
        if taken := {d: holder for d, holder in changed.items() if holder is not None}:
            self._connection.post(_TAKE, encode(taken))
        stored |= changed
        self.changes.clear()
