"""Who may call a route. A route learns the organization from here, and never from a parameter."""

from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from kubedc_quota.server.api.rate_limits import RateLimit
from kubedc_quota.server.api.tokens import ADMIN_GROUP, Caller, Keycloak
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.errors import ApiError, Code

_BEARER = HTTPBearer(bearerFormat="JWT", description="A token of the organization's Keycloak realm.", auto_error=False)


class Gate:
    def __init__(self, environment: Environment) -> None:
        rate = environment.requests_per_minute
        self.keycloak = Keycloak(environment.keycloak_url, environment.client_id)
        self.anonymous = RateLimit(rate, "requests")
        self.requests = RateLimit(rate, "requests")
        # Each change is several calls to the payment provider, whose own limit all organizations share.
        self.changes = RateLimit(-(-rate // 10), "changes")


def _gate(request: Request) -> Gate:
    gate: Gate = request.app.state.gate
    return gate


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


async def anyone(request: Request) -> None:
    _gate(request).anonymous.spend(_address(request))


def _caller(request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> Caller:
    if bearer is None:
        raise ApiError(Code.UNAUTHENTICATED, "There is no token. Send the header Authorization: Bearer TOKEN.")
    caller = _gate(request).keycloak.verify(bearer.credentials, _address(request))
    _gate(request).requests.spend(caller.organization)
    return caller


async def _member(caller: Annotated[Caller, Depends(_caller)]) -> str:
    return caller.organization


async def _admin(request: Request, caller: Annotated[Caller, Depends(_caller)]) -> str:
    if not caller.is_admin:
        raise ApiError(Code.ADMIN_REQUIRED, f"Only the group {ADMIN_GROUP} may do this. Ask one of its members.")
    _gate(request).changes.spend(caller.organization)
    return caller.organization


MemberOf = Annotated[str, Depends(_member)]
AdminOf = Annotated[str, Depends(_admin)]
