"""One request, as a route sees it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from hashlib import sha256
from typing import Any, Protocol, TypeVar

from litestar import Request
from litestar.types import Receive, Scope, Send
from typing_extensions import TypeForm

from application.core.commands import Command
from application.core.log import Clock, Idempotency, Log, Origin, Writer
from application.core.vault import Vault
from application.streams.settings import StreamSettings
from domain.core.caller import Caller
from domain.core.errors import Invalid, TooLarge
from interfaces.http.core.routes import PUBLIC, SIGNED_IN, Route
from projections.core.queries import Database, Query, Reads
from projections.core.tables import Row, Table

T = TypeVar("T")

#: Turns a token into its caller, or None if it is unknown. It runs on every request that has
#: such a token, so it should read through `Log.state`. It may raise `Unauthenticated`.
Resolver = Callable[[str], Awaitable[Caller | None]]


class Gate(Protocol):
    async def admit(self, call: "Call") -> Caller:
        """Says who is calling, or refuses. On a public route, that may be nobody in particular."""

    async def identify(self, call: "Call") -> Caller:
        """Says who is calling, or refuses, even on a public route."""

    def accept(
        self, prefix: str, resolve: Resolver, *, paths: Sequence[str], alone: bool = False
    ) -> None:
        """Adds a kind of token, known by its prefix and good for routes that start with `paths`.

        With `alone`, those routes take no other credential.
        """

    async def caller_for(
        self, tenant: str, user_id: str, credential_id: str, issued_at: datetime | None = None
    ) -> Caller:
        """For a token that acts as a user: them with their present roles, unless disabled."""


@dataclass
class Services:
    """What routes may use. The composition root fills it in."""

    writer: Writer
    log: Log
    database: Database
    vault: Vault
    clock: Clock
    max_body_bytes: int
    streams: StreamSettings = field(default_factory=StreamSettings)
    #: Each commits what this replica has answered ahead of the log.
    catching_up: list[Callable[[], Awaitable[None]]] = field(default_factory=list)
    _provided: dict[Any, Any] = field(default_factory=dict)

    def provide(self, kind: TypeForm[T], service: T) -> None:
        self._provided[kind] = service

    def __getitem__(self, kind: TypeForm[T]) -> T:
        """What a context provided for a class or protocol."""
        service: T = self._provided[kind]
        return service


class Call:
    caller: Caller

    def __init__(
        self, route: Route, services: Services, scope: Scope, receive: Receive, send: Send
    ) -> None:
        self.route = route
        self.services = services
        self.scope = scope
        self.receive: Callable[[], Awaitable[Any]] = receive
        self.send: Callable[[Any], Awaitable[None]] = send
        #: Set once the service begins to stop. Whatever waits for long should then end.
        self.draining: asyncio.Event = scope["state"]["draining"]
        #: The request's headers, by their names in lower case.
        self.headers: dict[str, str] = scope["state"]["headers"]
        self.request_id: str = scope["state"]["request_id"]
        #: Added to the response, whether it succeeds or not.
        self.response_headers: list[tuple[str, str]] = scope["state"]["response_headers"]
        self._body: bytes | None = None
        self._commands = 0

    @cached_property
    def request(self) -> Request[Any, Any, Any]:
        """For cookies, forms, the client's address and streamed bodies."""
        return Request(self.scope, self.receive, self.send)

    async def admit(self) -> None:
        """Learns who is calling, and refuses them if they lack the route's permission."""
        self.caller = await self.services[Gate].admit(self)
        if self.route.needs not in (PUBLIC, SIGNED_IN):
            self.caller.require(self.route.needs)

    def read(self, table: Table[Row]) -> Query[Row]:
        """The rows of the caller's tenant."""
        return Reads(self.services.database, self.caller.tenant)(table)

    async def catch_up(self) -> None:
        """For a read of SUs or tokens, which must show every completion answered before it."""
        for catch_up in self.services.catching_up:
            await catch_up()

    @property
    def origin(self) -> Origin:
        return Origin(self.caller, self.request_id, self.request_id)

    async def execute(self, command: Command[T]) -> T:
        """Runs a command as the caller, at most once for each `Idempotency-Key`."""
        origin = self.origin
        if self.route.idempotent and (key := self.headers.get("idempotency-key")):
            origin = origin._replace(idempotency=self._idempotency(key))
        return await self.services.writer.execute(command, origin)

    def _idempotency(self, key: str) -> Idempotency:
        if len(key) > 255:
            raise Invalid("Idempotency-Key: must be at most 255 characters")
        self._commands += 1
        digest, caller, path = self.services.vault.digest, self.caller, self.scope["path"]
        request = sha256(self.scope["query_string"] + b"\0" + (self._body or b"")).hexdigest()
        return Idempotency(
            digest(
                caller.tenant, caller.user_id, self.route.method, path, str(self._commands), key
            ),
            digest(request),
        )

    async def body(self) -> bytes:
        """The whole body, up to the route's limit."""
        if self._body is not None:
            return self._body
        limit = self.route.max_body_bytes or self.services.max_body_bytes
        declared = self.headers.get("content-length", "")
        chunks, size = [], int(declared) if declared.isdecimal() else 0
        if size <= limit:
            size, has_more = 0, True
            while has_more and size <= limit:
                chunk, has_more = _chunk_of(await self.receive())
                chunks.append(chunk)
                size += len(chunk)
        if size > limit:
            raise TooLarge(f"the body is larger than {limit} bytes")
        self._body = b"".join(chunks)
        return self._body

    async def chunks(self) -> AsyncIterator[bytes]:
        """The body as it arrives, with no limit of its own."""
        has_more = True
        while has_more:
            chunk, has_more = _chunk_of(await self.receive())
            yield chunk


def _chunk_of(message: Any) -> tuple[bytes, bool]:
    if message["type"] == "http.disconnect":
        raise Invalid("the connection closed before the end of the body")
    return message.get("body", b""), message.get("more_body", False)


class Responder(ABC):
    """A handler's result that sends the response itself."""

    @abstractmethod
    async def respond(self, call: Call) -> None: ...
