"""Proves that a review comes from the API server, which on most clusters shows a webhook no credentials.

A secret in the webhook's own address would leak: when a call fails, the API server quotes the address to the tenant.
So our server registers a second webhook, the witness, with the same rules and a secret address. The API server ignores
the witness's failures, and so never quotes that address. It calls all validating webhooks at once, and we answer a
review only when the witness has received the same review.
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
"""The longest time between the calls to the webhook and to the witness. Either may have to open a connection first."""

_POLL_SECONDS = 0.02


class Witness:
    def __init__(self, cluster: Callable[[], Cluster]) -> None:
        self._cluster = cluster
        # The secret is new at each start, so nobody has to make, store or rotate it.
        self._secret = secrets.token_hex(16)
        self._seen_at: OrderedDict[bytes, float] = OrderedDict()
        """When the witness received each review, by the review's digest. Only the event loop's thread uses this."""

    def register(self) -> None:
        """Creates or updates the witness, as a copy of the stack's webhook. Does nothing if there is no webhook."""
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
        """Waits for the witness to receive this review.

        The wait occupies no thread, so forged calls cannot use up the threads that the API server's calls need.
        """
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
