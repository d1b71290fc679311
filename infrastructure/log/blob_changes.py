"""What one batch does to the blobs, folded into a statement for each kind of change."""

from collections import OrderedDict
from collections.abc import Sequence
from datetime import datetime
from hashlib import sha256
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple

from application.core.vault import Vault
from infrastructure.postgres import Connection

SELECT_BLOBS = "SELECT hash, encode(box, 'base64') FROM blobs WHERE tenant = %s AND hash = ANY(%s)"

_RECENT_BYTES, _RECENT_COUNT = 4096, 4096

_ROWS = "jsonb_array_elements(%s::jsonb) r"
_PUT = (
    f"INSERT INTO blobs SELECT r->>0, r->>1, decode(r->>2, 'base64') FROM {_ROWS}"
    " ON CONFLICT DO NOTHING"
)
_RELEASE = (
    f"UPDATE blob_holders t SET expires_at = (r->>2)::timestamptz FROM {_ROWS}"
    " WHERE t.holder = r->>0 AND t.tenant = r->>1"
)
_KEEP = (
    f"INSERT INTO blob_holders AS t SELECT r->>0, r->>1, r->>2, (r->>3)::timestamptz FROM {_ROWS}"
    " ON CONFLICT (holder, tenant, hash) DO UPDATE SET expires_at = excluded.expires_at"
    " WHERE t.expires_at IS DISTINCT FROM excluded.expires_at"
)


class BlobChange(Struct, gc=False):
    """With no `hash`, it concerns all of the holder's blobs. With `content`, it adds one."""

    tenant: str
    holder: str
    expires_at: datetime | None
    hash: str = ""
    content: bytes | None = None


def blob_hash(vault: Vault, tenant: str, content: bytes) -> str:
    """Keyed, so that a reader of the log cannot confirm a guess at a short payload."""
    return vault.digest("blob", tenant, sha256(content).hexdigest())


class RecentBlobs(OrderedDict[str, bytes]):
    """The small payloads that this writer stored last, by hash, which also tells the tenant."""

    def note(self, hash: str, content: bytes) -> None:
        if len(content) <= _RECENT_BYTES:
            self[hash] = content
            self.move_to_end(hash)
            if len(self) > _RECENT_COUNT:
                self.popitem(last=False)


class BlobChanges(list[BlobChange]):
    def __init__(self, connection: Connection, vault: Vault, recent: RecentBlobs) -> None:
        self.recent = recent
        self._connection = connection
        self._vault = vault
        self._contents: dict[tuple[str, str], bytes] = {}
        self._hashes: dict[tuple[str, bytes], str] = {}

    def put(self, tenant: str, content: bytes, holder: str, until: datetime | None) -> str:
        if (hash := self._hashes.get((tenant, content))) is None:
            hash = self._hashes[tenant, content] = blob_hash(self._vault, tenant, content)
            self._contents[tenant, hash] = content
            self.recent.note(hash, content)
        self.append(BlobChange(tenant, holder, until, hash, content))
        return hash

    def read(self, tenant: str, hash: str) -> bytes | None:
        if (tenant, hash) not in self._contents:
            for _, box in self._connection.execute(SELECT_BLOBS, [tenant, [hash]]):
                self._contents[tenant, hash] = self._vault.decrypt(box)
        return self._contents.get((tenant, hash))

    def statements(self) -> list[tuple[str, Sequence[Any]]]:
        added: dict[str, tuple[str, str, str]] = {}
        released: dict[tuple[str, str], datetime | None] = {}
        kept: dict[tuple[str, str], dict[str, datetime | None]] = {}
        for tenant, holder, until, hash, content in map(astuple, self):
            if content is not None and hash not in added:
                added[hash] = hash, tenant, self._vault.encrypt(content)
            held = kept.setdefault((tenant, holder), {})
            if hash:
                held[hash] = until
            else:
                released[tenant, holder] = until
                held.update(dict.fromkeys(held, until))
        releases = [(holder, tenant, at) for (tenant, holder), at in released.items()]
        keeps = [
            (holder, tenant, hash, until)
            for (tenant, holder), held in kept.items()
            for hash, until in held.items()
        ]
        return [(_PUT, list(added.values())), (_RELEASE, releases), (_KEEP, keeps)]
