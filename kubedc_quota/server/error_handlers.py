"""Turns every error into a reply, so that all of the API's failures have the same JSON body."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kubedc_quota.errors import CannotRunError, printable, quote
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.replies import Failure, Fault

log = logging.getLogger(__name__)

MAX_FAULTS_NAMED = 10
RETRY_SECONDS = 5
FAILURES = (ApiError, CannotRunError, RequestValidationError, HTTPException, Exception)


def add_error_handlers(app: FastAPI, max_body_bytes: int) -> None:
    app.add_middleware(_BodyLimit, limit=max_body_bytes)
    for kind in FAILURES:
        app.add_exception_handler(kind, _on_error)


async def _on_error(request: Request, error: Exception) -> Response:
    return _reply(explain(request, error), error.headers if isinstance(error, HTTPException) else None)


def explain(request: Request, error: Exception) -> ApiError:
    """Returns what the tenant may be told about the error."""
    if isinstance(error, ApiError):
        return error
    if isinstance(error, CannotRunError):
        # The error's text names hosts and roles, which a tenant must not see.
        log.error("%s %s: %s", request.method, printable(request.url.path), error)
        return ApiError(ErrorCode.CLUSTER_UNAVAILABLE, "The cluster could not be read or written. Try again.")
    if isinstance(error, RequestValidationError):
        faults = error.errors()[:MAX_FAULTS_NAMED]
        if any(fault["type"] == "json_invalid" or isinstance(fault["input"], bytes) for fault in faults):
            return _not_json()
        places = (".".join(str(step)[:70] for step in fault["loc"]) for fault in faults)
        message = " ".join(f"{place}: {fault['msg'].rstrip('.')}." for place, fault in zip(places, faults, strict=True))
        return ApiError(ErrorCode.INVALID_REQUEST, printable(message))
    if not isinstance(error, HTTPException):
        return ApiError(ErrorCode.INTERNAL, "The server failed. Its log has the cause.")
    if error.status_code == HTTPStatus.BAD_REQUEST:
        return _not_json()
    code = ErrorCode.METHOD_NOT_ALLOWED if error.status_code == HTTPStatus.METHOD_NOT_ALLOWED else ErrorCode.NOT_FOUND
    return ApiError(code, f"There is no route {request.method} {quote(request.url.path)}. /api/docs lists them.")


def _not_json() -> ApiError:
    return ApiError(ErrorCode.BAD_REQUEST, "The body is not JSON. Send an object, with Content-Type: application/json.")


def _reply(error: ApiError, extra_headers: Mapping[str, str] | None = None) -> Response:
    headers = dict(extra_headers or {})
    if error.code is ErrorCode.UNAUTHENTICATED:
        headers["WWW-Authenticate"] = "Bearer"
    if error.retry_after or error.code.status == HTTPStatus.SERVICE_UNAVAILABLE:
        headers["Retry-After"] = str(error.retry_after or RETRY_SECONDS)
    failure = Failure(error=Fault(code=error.code, message=printable(str(error)), details=error.details))
    return Response(failure.model_dump_json(), error.code.status, headers, "application/json")


class _BodyLimit:
    """Refuses a body that is too large. It counts the bytes that arrive, whatever Content-Length claims.

    Starlette's own limit is not used, because it answers in plain text instead of JSON.
    """

    def __init__(self, app: ASGIApp, limit: int) -> None:
        self._app = app
        self._limit = limit

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        body = bytearray()
        has_more = True
        while has_more and scope["type"] == "http":
            message = await receive()
            if message["type"] != "http.request":
                return None
            body += message.get("body", b"")
            has_more = message.get("more_body", False)
            if len(body) > self._limit:
                error = ApiError(ErrorCode.BODY_TOO_LARGE, f"The body is over {self._limit:,} bytes. Send less.")
                return await _reply(error)(scope, receive, send)
        # The body has been read here, so the app must be given it again.
        unread: list[Message] = [] if has_more else [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, replay, send)
