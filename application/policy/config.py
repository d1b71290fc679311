"""Reading and changing scoped config."""

from application.core.commands import Transaction
from application.core.log import Log
from domain.policy.config import (
    Config,
    ConfigScope,
    ConfigSet,
    Data,
    EffectiveConfig,
    config_id,
    config_ids,
)


async def effective_config(
    log: Log, tenant: str, team_id: str = "", workflow_id: str = "", step_id: str = ""
) -> EffectiveConfig:
    """From memory."""
    ids = config_ids(tenant, team_id, workflow_id, step_id)
    return EffectiveConfig.of([await log.state(Config, tenant, id) for id in ids])


def effective_config_in(
    tx: Transaction, team_id: str = "", workflow_id: str = "", step_id: str = ""
) -> EffectiveConfig:
    ids = config_ids(tx.caller.tenant, team_id, workflow_id, step_id)
    return EffectiveConfig.of([tx.open(Config, id).current for id in ids])


def set_config(
    tx: Transaction, scope: ConfigScope, scope_id: str, data: Data, meta: Data | None = None
) -> None:
    """Replaces the top-level keys in `data`, and keeps the others."""
    change = ConfigSet(scope=scope, scope_id=scope_id, data=data, meta=meta or {})
    tx.open(Config, config_id(scope, scope_id)).set(change)
