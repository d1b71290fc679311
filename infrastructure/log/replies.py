"""The first result of each request that came with an idempotency key."""

from collections.abc import Collection, Iterable
from datetime import timedelta
from typing import Any, get_type_hints

from application.core.commands import Command
from application.core.log import Idempotency
from domain.core.codec import decoder, encode
from domain.core.errors import Conflict
from domain.core.values import memoized
from infrastructure.log.batch import Batch
from infrastructure.log.claims import uuid_array
from infrastructure.log.recorder import insert_rows

KEPT_FOR = timedelta(hours=24)
DELETE_EXPIRED = "DELETE FROM replies WHERE expires_at < %s"

_KEEP = insert_rows(
    "replies",
    "ON CONFLICT (key) DO UPDATE SET"
    " request = excluded.request, result = excluded.result, expires_at = excluded.expires_at",
)


def select_replies(keys: Iterable[str]) -> str:
    return (
        "SELECT replace(key::text, '-', ''), request, result, expires_at FROM replies"
        f" WHERE key = ANY('{uuid_array(keys)}')"
    )


@memoized
def _result_type(kind: type[Command[Any]]) -> Any:
    return get_type_hints(kind.decide)["return"]


class Replies:
    """Results are kept encrypted, since they may hold personal data."""

    def __init__(self, batch: Batch, rows: Iterable[tuple[Any, ...]]) -> None:
        self._batch = batch
        self._known: dict[str, tuple[str, str]] = {}
        self._learn(rows)

    def _learn(self, rows: Iterable[tuple[Any, ...]]) -> None:
        for key, request, box, expires_at in rows:
            if expires_at > self._batch.now:
                self._known.setdefault(key, (request, box))

    def fetch(self, keys: Collection[str]) -> None:
        if keys:
            self._learn(self._batch.connection.execute(select_replies(keys), prepare=False))

    def decide_once(self, command: Command[Any], idempotency: Idempotency) -> Any:
        batch, (key, request) = self._batch, idempotency
        if key in self._known:
            first_request, box = self._known[key]
            if first_request != request:
                raise Conflict(
                    "this Idempotency-Key was already used for a different request",
                    code="idempotency_key_reused",
                )
            return decoder(_result_type(type(command))).decode(batch.vault.decrypt(box))
        result = command.decide(batch)
        box = batch.vault.encrypt(encode(result))
        self._known[key] = request, box
        expires_at = batch.now + KEPT_FOR
        batch.stage(
            _KEEP, {"key": key, "request": request, "result": box, "expires_at": expires_at}
        )
        return result
