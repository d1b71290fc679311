"""Models on servers that someone else runs. Each is loaded whenever its server answers."""

import asyncio
from collections import Counter
from contextlib import closing

import msgspec
from msgspec import Struct

from application.core.log import Log, Origin, Writer
from application.core.vault import Vault
from application.inference.catalog import cached_catalog
from application.inference.ports import Backends
from application.inference.servers import NoteServer
from domain.core.aggregate import FACILITY
from domain.core.caller import system
from domain.core.errors import UpstreamFailed
from domain.inference.catalog import BackendWentSilent, ModelChanged, ModelLoaded
from domain.inference.models import ContextLength, Dialect, Model, Server

_PATIENCE_SECONDS = 3
#: A busy server may be slow to answer, or drop a connection, and still be there.
_MISSES_ALLOWED = 1
_DIALECTS: dict[str | None, Dialect] = {"llamacpp": "llamacpp", "vllm": "vllm"}


class _Meta(Struct):
    n_ctx: ContextLength | None = None


class _Served(Struct):
    id: str
    owned_by: str | None = None
    max_model_len: ContextLength | None = None
    meta: _Meta | None = None


class _Listing(Struct):
    data: list[_Served]


class ExternalServers:
    def __init__(self, backends: Backends, log: Log, writer: Writer, vault: Vault) -> None:
        self._backends = backends
        self._log = log
        self._writer = writer
        self._vault = vault
        self._misses: Counter[str] = Counter()
        self._checks: dict[str, asyncio.Task[None]] = {}

    async def check_all(self) -> None:
        models = (await cached_catalog(self._log)).models.values()
        await asyncio.gather(*(self.check(model) for model in models if model.backend_url))

    async def check(self, model: Model) -> None:
        """Asks its server, and records any change. Callers at the same time share one question."""
        key = f"{model.id} {model.backend_url} {model.backend_key} {model.status}"
        if key not in self._checks:
            self._checks[key] = asyncio.create_task(self._check(model))
            self._checks[key].add_done_callback(lambda _: self._checks.pop(key))
        await asyncio.shield(self._checks[key])

    async def _check(self, model: Model) -> None:
        change: ModelChanged
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                server = await self._ask(model)
            del self._misses[model.id]
            if server == model.server:
                return
            change = ModelLoaded(model_id=model.id, server=server)
        except (UpstreamFailed, TimeoutError) as failure:
            self._misses[model.id] += 1
            if self._misses[model.id] <= _MISSES_ALLOWED if model.loaded else model.error:
                return
            error = str(failure) or f"the model's server took over {_PATIENCE_SECONDS} s to answer"
            change = BackendWentSilent(model_id=model.id, error=error)
        origin = Origin(system("inference", FACILITY), model.id, model.id)
        await self._writer.execute(NoteServer(seen_as=model, change=change), origin)

    async def _ask(self, model: Model) -> Server:
        try:
            served = msgspec.json.decode(await self._get(model, "/v1/models"), type=_Listing).data
        except (msgspec.DecodeError, UnicodeError):
            served = []
        named = [each for each in served if each.id == model.hf_repo] or served
        it = named[0] if len(named) == 1 and named[0].id.isprintable() else _Served(model.hf_repo)
        dialect = _DIALECTS.get(served[0].owned_by, "openai") if served else "openai"
        if dialect == "llamacpp":
            await self._get(model, "/health")  # It lists a model that it is still loading.
            await self._get(model, "/props")  # Some versions list it whatever the key.
        context_size = it.max_model_len or (it.meta.n_ctx if it.meta else None)
        url = model.backend_url or ""
        return Server(url=url, dialect=dialect, name=it.id, context_size=context_size)

    async def _get(self, model: Model, path: str) -> bytes:
        key = self._vault.decrypt(model.backend_key).decode() if model.backend_key else None
        with closing(await self._backends.send(f"{model.backend_url}{path}", key)) as answer:
            if answer.status in (401, 403):
                raise UpstreamFailed("the model's server wants another backend_api_key")
            if answer.status >= 500 and answer.status != 501:
                raise UpstreamFailed(f"the model's server answered {path} with {answer.status}")
            return await answer.read()
