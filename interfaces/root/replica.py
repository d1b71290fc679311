"""The composition root: puts one replica together from all five layers."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import NamedTuple

from application.core.blobs import Blobs
from application.core.log import Clock
from application.core.operations import Operations
from domain.core.values import new_id
from infrastructure.background import repeat, running
from infrastructure.blobs import PostgresBlobs
from infrastructure.log.committer import Committer
from infrastructure.log.reader import PostgresLog
from infrastructure.log.wakeups import Wakeups
from infrastructure.log.writer import GroupWriter
from infrastructure.managers.leadership import lead_when_free
from infrastructure.managers.runner import Runner
from infrastructure.metrics import Metrics
from infrastructure.operations import PostgresOperations
from infrastructure.postgres import Postgres
from infrastructure.readmodels.catalog import Catalog
from infrastructure.readmodels.following import Follower
from infrastructure.readmodels.rebuild import rebuild
from infrastructure.redis import connect_redis
from interfaces import __version__
from interfaces.http.core.app import HttpApp
from interfaces.http.core.call import Services
from interfaces.http.operations.docs import ApiDescription
from interfaces.root.parts import Context, Parts
from interfaces.root.settings import Settings
from interfaces.root.storage import Storage, catalog_of


class Replica(NamedTuple):
    app: HttpApp
    parts: Parts
    runners: Sequence[Runner]


@asynccontextmanager
async def replica(
    settings: Settings, storage: Storage, clock: Clock, contexts: Sequence[Context]
) -> AsyncIterator[Replica]:
    catalog = catalog_of(contexts)
    await asyncio.to_thread(rebuild, storage.database_url, storage.vault, catalog)
    async with AsyncExitStack() as lifetime:
        parts, log = await _start_core(settings, storage, clock, catalog, lifetime)
        for context in contexts:
            parts.managers += context.managers
            if context.wire:
                await context.wire(parts)
        runners = await _start_followers(parts, log)
        routes = [route for context in contexts for group in context.routes for route in group]
        parts.services.provide(ApiDescription, ApiDescription(routes, __version__))
        app = HttpApp(routes, parts.services, parts.metrics.observe_request)
        parts.services.provide(HttpApp, app)
        yield Replica(app, parts, runners)


async def _start_core(
    settings: Settings, storage: Storage, clock: Clock, catalog: Catalog, lifetime: AsyncExitStack
) -> tuple[Parts, PostgresLog]:
    url, vault = storage.database_url, storage.vault
    database = Postgres(url, settings.database_connections)
    await lifetime.enter_async_context(database.opened())
    redis = connect_redis(storage.redis_url)
    lifetime.push_async_callback(redis.aclose)
    wakeups = Wakeups(redis, f"{storage.installation_id}:commits")
    log = PostgresLog(database, vault, wakeups)
    await log.start()
    committer = Committer(url, vault, clock, catalog, settings, settings.cached_aggregates)
    writer = GroupWriter(committer, settings.max_waiting_commands, log.committed)
    await lifetime.enter_async_context(writer.running())
    await lifetime.enter_async_context(
        running(
            repeat("sending wake-ups", wakeups.send),
            repeat("hearing wake-ups", wakeups.listen),
            repeat("watching the log", log.notice_others),
        )
    )
    services = Services(
        writer, log, database, vault, clock, settings.max_body_bytes, settings.streams
    )
    services.provide(Blobs, PostgresBlobs(database, writer, vault, clock, committer.recent_blobs))
    parts = Parts(
        settings=settings,
        services=services,
        database=database,
        redis=redis,
        catalog=catalog,
        data=storage.data,
        metrics=Metrics(),
        installation_id=storage.installation_id,
        replica_id=new_id()[-12:],
        managers=[],
        lifetime=lifetime,
    )
    return parts, log


async def _start_followers(parts: Parts, log: PostgresLog) -> list[Runner]:
    database, services, catalog = parts.database, parts.services, parts.catalog
    clock = services.clock
    runners = [Runner(manager, database, log, services.writer, clock) for manager in parts.managers]
    services.provide(Operations, PostgresOperations(database, clock, runners, catalog, parts.redis))
    await parts.lifetime.enter_async_context(
        running(
            repeat("leading", partial(lead_when_free, database.url, parts.replica_id, runners)),
            *(
                repeat(projection.name, Follower(projection, database, services.vault, log).step)
                for projection in catalog.projections
                if projection.follows
            ),
        )
    )
    return runners
