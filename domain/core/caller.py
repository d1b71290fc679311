"""Who is asking."""

from functools import lru_cache

from domain.core.aggregate import DEFAULT_TENANT
from domain.core.errors import Forbidden
from domain.core.values import Value

EVERYTHING = "admin.*"
#: Permissions over what all tenants share. They count only for people of the default tenant.
FACILITY_AREAS = ("facility.", "operations.", "sso.", "tenants.")


def covers(held: frozenset[str], permission: str) -> bool:
    return EVERYTHING in held or permission in held or f"{permission.split('.')[0]}.*" in held


class Caller(Value):
    """An authenticated user, acting in one tenant through one credential."""

    user_id: str
    tenant: str
    #: Names such as `jobs.read`. `jobs.*` covers its area, and `admin.*` covers all.
    permissions: frozenset[str] = frozenset()
    #: The id of the key, login or token that was presented, never its secret.
    credential_id: str = ""
    #: Whether they may act in, or read, tenants other than their own.
    crosses_tenants: bool = False
    #: Their own tenant, while they act in another one.
    visiting_from: str = ""
    #: The permissions that their key is limited to, if it is.
    scope: frozenset[str] | None = None
    #: Whether their roles, their key or being a visitor keeps them from changing anything.
    only_reads: bool = False

    @property
    def home_tenant(self) -> str:
        """The tenant that holds their `User`."""
        return self.visiting_from or self.tenant

    @property
    def is_admin(self) -> bool:
        """Of their tenant. For what belongs to the facility, ask `can("facility.write")`."""
        return EVERYTHING in self.permissions

    def in_scope(self, permission: str) -> bool:
        """Whether their credential carries a standing that needs no role, such as a PI's."""
        return self.scope is None or covers(self.scope, permission)

    def can(self, permission: str) -> bool:
        return covers(self.permissions, permission) and (
            self.crosses_tenants
            or self.tenant == DEFAULT_TENANT
            or not permission.startswith(FACILITY_AREAS)
        )

    def require(self, permission: str) -> None:
        if self.can(permission):
            return
        if covers(self.permissions, permission):
            raise Forbidden(f"this needs {permission}, which only the facility's own staff have")
        raise Forbidden(f"this needs the permission {permission}")

    def require_tenant(self, tenant: str | None) -> None:
        """For a tenant that a request names in its body or query."""
        if tenant and tenant != self.tenant:
            hint = ": name it in X-Tenant-ID" if self.crosses_tenants else ""
            raise Forbidden(f"tenant access denied{hint}")


@lru_cache(1024)
def system(name: str, tenant: str) -> Caller:
    """The service itself, acting as the process manager or task `name`."""
    return Caller(
        user_id=f"system:{name}",
        tenant=tenant,
        permissions=frozenset({EVERYTHING}),
        crosses_tenants=True,
    )
