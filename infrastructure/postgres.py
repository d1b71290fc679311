"""Connections to Postgres, whose failures become refusals that a client can act on."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

import psycopg
from psycopg_pool import AsyncConnectionPool, ConnectionPool, PoolTimeout

from domain.core.errors import Invalid, Unavailable

T = TypeVar("T")
P = ParamSpec("P")
Connection = psycopg.Connection[tuple[Any, ...]]
C = TypeVar("C", bound=Connection)

#: A replica that freezes inside a transaction loses it, and its locks, after this long.
FROZEN_SECONDS = 10
_WAIT_SECONDS = 3

_SESSION = (
    "SET search_path = comptroller, read_models; SET timezone = 'UTC'; SET jit = off;"
    f" SET idle_in_transaction_session_timeout = '{FROZEN_SECONDS}s'"
)
#: Joins against a batch of rows must use the key, however small the table was when planned.
BATCH_PLANS = (
    "SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;"
    " SET enable_bitmapscan = off"
)
_OPTIONS: dict[str, Any] = {
    "autocommit": True,
    "application_name": "comptroller",
    "client_encoding": "UTF8",
    "connect_timeout": _WAIT_SECONDS,
    "keepalives_idle": 10,
    "keepalives_interval": 3,
    "tcp_user_timeout": 20_000,
}


def is_outage(error: BaseException) -> bool:
    """Whether the database failed, as opposed to refusing one statement's data."""
    sqlstate = getattr(error, "sqlstate", None) or ""
    if isinstance(error, psycopg.OperationalError):
        return not sqlstate.startswith("54")  # a value past one of Postgres's limits
    # A read-only server, and a transaction ended for being idle.
    return isinstance(error, psycopg.InterfaceError) or sqlstate in ("25006", "25P03")


@contextmanager
def outages_refused() -> Iterator[None]:
    try:
        yield
    except psycopg.Error as error:
        if not is_outage(error):
            raise
        reason = "is out of disk space" if error.sqlstate == "53100" else "is unavailable"
        raise Unavailable(f"the database {reason}", retry_after_seconds=1) from error


def connect(url: str) -> Connection:
    return connect_as(psycopg.Connection, url)


def connect_as(kind: type[C], url: str) -> C:
    connection = kind.connect(url, **_OPTIONS)
    _configure(connection)
    return connection


async def connect_async(url: str) -> psycopg.AsyncConnection[Any]:
    connection = await psycopg.AsyncConnection.connect(url, **_OPTIONS)
    await _configure_async(connection)
    return connection


def _configure(connection: Connection) -> None:
    connection.execute(_SESSION)


async def _configure_async(connection: psycopg.AsyncConnection[Any]) -> None:
    await connection.execute(_SESSION)


class Postgres:
    """Two pools: one for queries on the event loop, one for blocking work in threads."""

    def __init__(self, url: str, max_connections: int) -> None:
        self.url = url
        pooling: dict[str, Any] = {
            "kwargs": _OPTIONS,
            "min_size": 1,
            "open": False,
            "timeout": _WAIT_SECONDS,
            # Giving up soon lets the next request try afresh, with no long backoff after an outage.
            "reconnect_timeout": 1,
        }
        self._queries = AsyncConnectionPool(
            url, configure=_configure_async, max_size=max_connections, **pooling
        )
        self._blocking = ConnectionPool(url, configure=_configure, max_size=6, **pooling)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with self._queries:
            with self._blocking:
                yield

    async def fetch(
        self, sql: str, parameters: Sequence[Any] = (), *, plan_afresh: bool = False
    ) -> list[tuple[Any, ...]]:
        """Runs one statement, again if its connection turns out to have died in the pool."""
        prepare = False if plan_afresh else None
        with outages_refused():
            for _ in range(self._queries.max_size + 1):
                connection = await self._queries.getconn()
                try:
                    cursor = await connection.execute(sql, parameters, prepare=prepare)
                    return await cursor.fetchall() if cursor.rownumber is not None else []
                except psycopg.DataError as error:
                    cause = error.diag.message_primary or error
                    raise Invalid(f"a filter or cursor cannot be used: {cause}") from error
                except psycopg.Error:
                    if not connection.broken:
                        raise
                finally:
                    await self._queries.putconn(connection)
            raise PoolTimeout

    async def run(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Calls `work` with a connection, in a thread. It too may run again."""

        def in_thread() -> T:
            for _ in range(self._blocking.max_size + 1):
                with self._blocking.connection() as connection:
                    try:
                        return work(connection, *args, **kwargs)
                    except psycopg.Error:
                        if not connection.broken:
                            raise
            raise PoolTimeout

        with outages_refused():
            return await asyncio.to_thread(in_thread)
