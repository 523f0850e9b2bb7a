"""Proves that a review comes from the API server, which on most clusters shows a webhook no credentials.

A secret in the webhook's own address would not stay one: when a call fails, the API server quotes the address to the
tenant. So the server registers a second webhook, the witness, with the same rules and a secret address. Its failures
are ignored, and so are shown to no tenant. The API server calls all validating webhooks at once, and a review is
answered only when the witness has been sent the same one.
"""

import asyncio
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import WEBHOOK_KEY, WITNESS_KEY
from kubedc_quota.quota.kinds import Manifest

WAIT_SECONDS = 5.0
"""How far the two calls may be apart. One of them may have to open a connection first."""

_POLL_SECONDS = 0.02


class Witness:
    def __init__(self, cluster: Callable[[], Cluster]) -> None:
        self._cluster = cluster
        # New at each start, so nobody has to make it, store it or rotate it.
        self._secret = secrets.token_hex(16)
        self._seen_at: OrderedDict[bytes, float] = OrderedDict()
        """By the review's digest. Only the event loop's thread uses it."""

    def register(self) -> None:
        """Keeps the witness in step with the webhook that the stack has deployed, if it has deployed one."""
        try:
            cluster = self._cluster()
            if (original := cluster.get(WEBHOOK_KEY)) is None:
                return
            webhooks = [self._copy_of(webhook) for webhook in original.get("webhooks", ())]
            # The owner makes Kubernetes delete the witness along with the webhook.
            owner = {"apiVersion": kinds.WEBHOOK.api_version, "kind": kinds.WEBHOOK.name, "name": WEBHOOK_KEY.name}
            metadata = {"ownerReferences": [{**owner, "uid": original["metadata"]["uid"]}]}
            existing = cluster.get(WITNESS_KEY) or {"metadata": {}}
            if existing.get("webhooks") != webhooks or not metadata.items() <= existing["metadata"].items():
                cluster.apply(WITNESS_KEY, {"metadata": metadata, "webhooks": webhooks})
        except ClusterError as error:
            cause = str(error).replace(self._secret, "[hidden]").replace("deploy/rbac.yaml", "deploy/server.yaml")
            raise CannotRunError(f"The public-IP webhook cannot recognize the API server. {cause}") from None

    def is_secret(self, given: str) -> bool:
        return secrets.compare_digest(given.encode(errors="replace"), self._secret.encode())

    def note(self, digest: bytes) -> None:
        now = time.monotonic()
        while self._seen_at and next(iter(self._seen_at.values())) < now - WAIT_SECONDS:
            self._seen_at.popitem(last=False)
        self._seen_at[digest] = now
        self._seen_at.move_to_end(digest)

    async def confirms(self, digest: bytes) -> bool:
        """It holds no thread while it waits, so strangers cannot use up those that the API server's calls need."""
        start = time.monotonic()
        while digest not in self._seen_at or self._seen_at[digest] < start - WAIT_SECONDS:
            if time.monotonic() > start + WAIT_SECONDS:
                return False
            await asyncio.sleep(_POLL_SECONDS)
        return True

    def _copy_of(self, webhook: Manifest) -> Manifest:
        client, suffix = dict(webhook["clientConfig"]), f"/witness/{self._secret}"
        if "url" in client:
            client["url"] += suffix
        else:
            client["service"] = {**client["service"], "path": client["service"].get("path", "") + suffix}
        return {**webhook, "name": f"witness.{webhook['name']}", "clientConfig": client, "failurePolicy": "Ignore"}
