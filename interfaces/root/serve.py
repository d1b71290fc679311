"""Runs the service until it is told to stop."""

import asyncio
import gc
import multiprocessing
import shlex
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import ip_address

import structlog
import uvloop

from domain.core.errors import SetupError
from domain.core.values import replace
from infrastructure.clock import SystemClock
from infrastructure.logs import configure_logs
from interfaces.http.core.app import HttpApp
from interfaces.local import ADMIN_KEY_FILE, LocalServer, announced
from interfaces.root.contexts import CONTEXTS
from interfaces.root.demo import prepare_demo
from interfaces.root.listening import Address, free_address, listening
from interfaces.root.replica import replica
from interfaces.root.settings import Settings
from interfaces.root.storage import Storage, storage_for_serving
from interfaces.root.workers import Workers

log = structlog.get_logger()


def serve(settings: Settings, *, demo: bool = False) -> None:
    configure_logs(settings.log_level)
    address = free_address(settings.host, settings.port)
    if settings.auth == "none":
        if not ip_address(address.ip).is_loopback and not settings.trusted_proxies:
            raise SetupError(
                f"--auth none would make everyone who can reach {settings.host} an admin:"
                " listen on a loopback address, or set trusted_proxies"
            )
        log.warning("authentication is off: every caller is the admin")
    # Until the loop takes over the signal, it unwinds the stack, which stops the embedded servers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with storage_for_serving(settings) as storage:
        notes = [uvloop.run(prepare_demo(settings, storage))] if demo else []
        uvloop.run(_run_first(settings, storage, address, notes))


async def _run_first(
    settings: Settings, storage: Storage, address: Address, notes: list[str]
) -> None:
    """The process that was started serves too, and owns the embedded servers and the workers."""
    shared = replace(
        settings,
        host=address.ip,
        port=address.port,
        database_url=storage.database_url,
        redis_url=storage.redis_url,
    )
    ports = [
        settings.metrics_port and settings.metrics_port + n for n in range(1, settings.workers)
    ]
    workers = Workers(_work, [replace(shared, metrics_port=port) for port in ports])
    async with _serving(settings, storage, address) as (app, stopping), workers.running():
        with announced(LocalServer(address.url, str(storage.data.path))):
            print(_banner(settings, storage, address.url), *notes, sep="\n", flush=True)
            await stopping.wait()
        log.info("draining", seconds=settings.drain_seconds)
        workers.stop()
        await app.drain(settings.drain_seconds)


def _work(settings: Settings) -> None:
    async def until_told_or_orphaned() -> None:
        address, parent = Address(settings.host, settings.port), multiprocessing.parent_process()
        async with _serving(settings, storage, address) as (app, stopping):
            while parent and parent.is_alive() and not stopping.is_set():
                await asyncio.sleep(0.2)
            await app.drain(settings.drain_seconds)

    configure_logs(settings.log_level)
    with storage_for_serving(settings) as storage:
        uvloop.run(until_told_or_orphaned())


@asynccontextmanager
async def _serving(
    settings: Settings, storage: Storage, address: Address
) -> AsyncIterator[tuple[HttpApp, asyncio.Event]]:
    """Yields the application, and an event that a signal to stop sets."""
    async with (
        replica(settings, storage, SystemClock(), CONTEXTS) as (app, parts, _),
        listening(app, address),
    ):
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        gc.freeze()  # What exists now lasts.
        # The writer gives up the interpreter at each socket call, and must get it back soon.
        # At 0.5 ms, threads take it from each other so often that jobs and charges lose a tenth.
        sys.setswitchinterval(0.002)
        with parts.metrics.served(address.ip, settings.metrics_port):
            yield app, stopping


def _banner(settings: Settings, storage: Storage, url: str) -> str:
    file = shlex.quote(str(storage.data.path / ADMIN_KEY_FILE))
    key = "$COMPTROLLER_ADMIN_KEY" if settings.admin_key else f"$(cat {file})"
    header = "" if settings.auth == "none" else f'-H "Authorization: Bearer {key}" '
    how = "Authentication is off" if settings.auth == "none" else "Authenticate with the admin key"
    return (
        f"Comptroller is serving at {url}\n"
        f"  Console: {url}/console\n"
        f"  API reference: {url}/docs\n"
        f"  {how}:\n"
        f"    curl {header}{url}/compute-allocations"
    )
