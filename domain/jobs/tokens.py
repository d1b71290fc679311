"""A worker's token names its owner, so that checking it takes no query."""

import base64
from functools import lru_cache

TOKEN_PREFIX = "cwk_"
#: More than the longest names of a tenant and a worker come to.
_MAX_CHARS = 4096


def token_for(tenant: str, worker_id: str, secret: str) -> str:
    owner = base64.urlsafe_b64encode(f"{tenant}/{worker_id}".encode()).decode()
    return f"{TOKEN_PREFIX}{owner.rstrip('=')}.{secret}"


def owner_of(token: str) -> tuple[str, str] | None:
    """The tenant and worker that it claims to be of."""
    if not token.startswith(TOKEN_PREFIX) or len(token) > _MAX_CHARS:
        return None
    return _decoded(token.removeprefix(TOKEN_PREFIX).partition(".")[0])


@lru_cache(1024)
def _decoded(owner: str) -> tuple[str, str] | None:
    try:
        tenant, worker_id = base64.urlsafe_b64decode(owner + "==").decode().split("/", 1)
    except ValueError:
        return None
    return None if "\0" in tenant + worker_id else (tenant, worker_id)
