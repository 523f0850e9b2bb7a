"""The public-IP webhook. It is a separate app, so that exposing the billing API never exposes the webhook."""

import hashlib
import json
from typing import Literal

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from kubedc_quota.cluster.eips import is_public
from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import WEBHOOK_PATH
from kubedc_quota.quota.fields import Name
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.server.admission.public_ips import PublicIps
from kubedc_quota.server.admission.witness import Witness
from kubedc_quota.server.error_handlers import add_error_handlers
from kubedc_quota.server.errors import ApiError, ErrorCode

MAX_BODY_BYTES = 8 * 2**20
"""A review contains two objects of up to 3 MiB each."""


class _Request(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel)

    uid: str = Field(max_length=100)
    operation: Literal["CREATE", "UPDATE", "DELETE"]
    namespace: Name
    object: Manifest | None = None
    old_object: Manifest | None = None
    dry_run: bool = False

    def digest(self) -> bytes:
        """Identifies the review. It leaves out `uid`, which differs in the copy that each webhook is sent."""
        return hashlib.sha256(json.dumps(self.model_dump(exclude={"uid"}), sort_keys=True).encode()).digest()


class _Review(BaseModel):
    request: _Request


def create_admission_app(public_ips: PublicIps, witness: Witness | None) -> FastAPI:
    """Without a witness the app trusts every caller, so the listener must require the API server's certificate."""
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    add_error_handlers(app, MAX_BODY_BYTES)

    @app.post(WEBHOOK_PATH)
    async def review(body: _Review) -> Manifest:
        if witness and not await witness.confirms(body.request.digest()):
            raise _not_the_api_server()
        return _reply(body.request, await run_in_threadpool(_decide, public_ips, body.request))

    @app.post(f"{WEBHOOK_PATH}/witness/{{secret}}")
    async def note(secret: str, body: _Review) -> Manifest:
        if not (witness and witness.is_secret(secret)):
            raise _not_the_api_server()
        witness.note(body.request.digest())
        return _reply(body.request, None)

    return app


def _not_the_api_server() -> ApiError:
    message = "This call is not known to be the API server's. Try again. If it lasts, the server's log has the cause."
    return ApiError(ErrorCode.UNAUTHENTICATED, message)


def _reply(request: _Request, refusal: str | None) -> Manifest:
    status = {"status": {"code": 403, "reason": "Forbidden", "message": refusal}} if refusal else {}
    response = {"uid": request.uid, "allowed": refusal is None, **status}
    return {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}


def _decide(public_ips: PublicIps, request: _Request) -> str | None:
    # Take the name from the object. The request's own name is empty when the tenant uses generateName.
    metadata = dig(request.object or request.old_object, "metadata")
    eip = ObjectKey(kinds.EIP, request.namespace, str(dig(metadata, "name") or request.uid))
    uid = str(dig(metadata, "uid") or request.uid)
    was_public, will_be_public = is_public(request.old_object or {}), is_public(request.object or {})
    if will_be_public and not was_public:
        return public_ips.admit(eip, uid, dry_run=request.dry_run)
    if request.operation == "DELETE" and not request.dry_run:
        public_ips.release(eip, uid)
    return None
