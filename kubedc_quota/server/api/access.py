"""The FastAPI dependencies that decide who may call a route.

A route learns the caller's organization from the token, through these, and never from a parameter.
"""

from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.gate import Gate
from kubedc_quota.server.tokens import Caller

_BEARER = HTTPBearer(bearerFormat="JWT", description="A token of the organization's Keycloak realm.", auto_error=False)


def _gate(request: Request) -> Gate:
    gate: Gate = request.app.state.gate
    return gate


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


async def anyone(request: Request) -> None:
    _gate(request).anonymous.spend(_address(request))


def _caller(request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> Caller:
    if bearer is None:
        raise ApiError(ErrorCode.UNAUTHENTICATED, "There is no token. Send the header Authorization: Bearer TOKEN.")
    return _gate(request).admit(bearer.credentials, _address(request))


async def _member(caller: Annotated[Caller, Depends(_caller)]) -> str:
    return caller.organization


async def _previewer(request: Request, caller: Annotated[Caller, Depends(_caller)]) -> str:
    _gate(request).reviews.spend(caller.organization)
    return caller.organization


async def _admin(request: Request, caller: Annotated[Caller, Depends(_caller)]) -> Caller:
    _gate(request).admit_change(caller)
    return caller


Admin = Annotated[Caller, Depends(_admin)]


async def _organization_of_admin(admin: Admin) -> str:
    return admin.organization


MemberOf = Annotated[str, Depends(_member)]
"""The name of the caller's organization. Any member may call the route."""
PreviewerOf = Annotated[str, Depends(_previewer)]
"""Like MemberOf, but the call also counts against the organization's rate limit for previews."""
AdminOf = Annotated[str, Depends(_organization_of_admin)]
"""Like MemberOf, but only an admin may call the route, and the call counts against the rate limit for changes."""
