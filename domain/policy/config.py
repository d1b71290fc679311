"""Scoped config: documents that merge from the whole tenant down to one step."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, Literal

from domain.core.aggregate import Aggregate
from domain.core.codec import canonical, fingerprint
from domain.core.errors import Invalid
from domain.core.events import Event
from domain.core.shapes import convert_as
from domain.core.values import Count, Value
from domain.policy.language import Globs, McpLists

ConfigScope = Literal["system", "org", "team", "workflow", "step"]
Data = dict[str, Any]

MAX_CONFIG_BYTES = 256 * 1024


class Safety(Value):
    denied_topics: Globs = []
    allowed_topics: Globs = []
    mcp: McpLists | None = None


class _Known(Value):
    """The keys that the service itself reads, whose shape is checked when they are set."""

    safety: Safety | None = None
    timeouts: "_Timeouts | None" = None
    limits: "_Limits | None" = None
    rate_limits: "_RateLimits | None" = None


class _Timeouts(Value):
    reconciler: dict[str, Count] = {}
    topics: dict[str, dict[str, Count]] = {}
    workflows: dict[str, dict[str, Count]] = {}


class _Limits(Value):
    max_concurrent_jobs: Count = 0
    max_concurrent_runs: Count = 0


class _RateLimits(Value):
    concurrent_jobs: Count = 0
    concurrent_workflows: Count = 0
    queue_size: Count = 0


class ConfigState(Value):
    scope: ConfigScope
    scope_id: str
    data: Data = {}
    revision: int = 0
    updated_at: datetime | None = None
    meta: dict[str, str] = {}


class ConfigSet(Event, topic="policy.config_set"):
    """Replaces the top-level keys that it names. A null removes one."""

    scope: ConfigScope
    scope_id: str
    data: Data
    meta: dict[str, str] = {}

    def evolve(self, state: ConfigState | None) -> ConfigState:
        state = state or ConfigState(scope=self.scope, scope_id=self.scope_id)
        return ConfigState(
            scope=self.scope,
            scope_id=self.scope_id,
            data={k: v for k, v in (state.data | self.data).items() if v is not None},
            revision=state.revision + 1,
            updated_at=self.timestamp,
            meta=state.meta | self.meta,
        )


class Config(Aggregate[ConfigState], kind="config"):
    @property
    def data(self) -> Data:
        return self.current.data if self.current else {}

    def set(self, change: ConfigSet) -> None:
        convert_as(_Known, change.data, "data")
        state = self.record(change)
        if len(canonical([state.data, state.meta])) > MAX_CONFIG_BYTES:
            raise Invalid(f"a config document may have at most {MAX_CONFIG_BYTES} bytes")


def config_id(scope: ConfigScope, scope_id: str) -> str:
    return f"{scope}/{scope_id}"


def config_ids(
    tenant: str, team_id: str = "", workflow_id: str = "", step_id: str = ""
) -> list[str]:
    """The documents that apply, from the widest to the narrowest."""
    ids = ["system/default", f"org/{tenant}"]
    for scope, id in ("team", team_id), ("workflow", workflow_id), ("step", step_id):
        if id:
            ids.append(f"{scope}/{id}")
    return ids


class EffectiveConfig(Value):
    documents: list[ConfigState]
    data: Data

    @classmethod
    def of(cls, documents: Iterable[ConfigState | None]) -> "EffectiveConfig":
        found = [document for document in documents if document]
        data: Data = {}
        for document in found:
            data = merged(data, document.data)
        return cls(documents=found, data=data)

    @property
    def version(self) -> str:
        return "|".join(f"{each.scope}:{each.revision}" for each in self.documents)

    @property
    def hash(self) -> str:
        return fingerprint(self.data)

    def number(self, *path: str) -> int | None:
        """The whole number at a path such as "timeouts", "topics", topic, "timeout_seconds"."""
        value = self._at(path)
        return value if type(value) is int else None

    def texts(self, *path: str) -> list[str]:
        value = self._at(path)
        return [str(item) for item in value] if isinstance(value, list) else []

    def _at(self, path: Iterable[str]) -> Any:
        value: Any = self.data
        for key in path:
            value = value.get(key) if isinstance(value, dict) else None
        return value


def merged(under: Data, over: Mapping[str, Any]) -> Data:
    """A JSON merge patch (RFC 7386): maps merge, a null removes, and all else replaces."""
    result = dict(under)
    for key, value in over.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict):
            below = result.get(key)
            result[key] = merged(below if isinstance(below, dict) else {}, value)
        else:
            result[key] = value
    return result
