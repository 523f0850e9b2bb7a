"""A stand-in for Rook's operator, for the sandbox. It is not Rook.

It makes the admin calls that Rook makes for a CephObjectStoreUser and an ObjectBucketClaim, against a real gateway.
Like Rook 1.16, it provisions a claim again after any change to it, and deletes what the claim does not state.
Like Rook 1.17, after each change to a user's `spec` it revokes every key that is not in `spec.keys`.
If `spec.keys` is empty, it keeps only the first key.
"""

import base64
import json
import threading
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Self
from urllib.parse import urlencode

import boto3
import urllib3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials

from kubedc_quota.cluster.client import Cluster, ClusterError, Query
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig
from kubedc_quota.quota.quantity import Quantity
from tools.sandbox.ceph import Gateway, Keys

DEFAULT_MAX_BUCKETS = 1000
SECRET = Kind("v1", "Secret", "secrets")


class RookStandIn:
    def __init__(self, cluster: Cluster, gateway: Gateway) -> None:
        self._cluster = cluster
        self._gateway = gateway
        self._reconciled: dict[str, object] = {}
        """The watched fields of each object when it was last reconciled, by the object's uid."""
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="rook-stand-in", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._thread.join()

    def has_reconciled(self, key: ObjectKey) -> bool:
        found = self._cluster.get(key)
        return found is not None and self._reconciled.get(found["metadata"]["uid"]) == _watched_fields(found)

    def client_of(self, user: str) -> Any:
        """Returns a boto3 client with the keys that Rook would put in a Secret."""
        keys = self._admin("GET", uid=user)["keys"][0]
        return s3_client(self._gateway, Keys(keys["access_key"], keys["secret_key"]))

    def keys_of(self, user: str) -> list[Keys]:
        return [Keys(key["access_key"], key["secret_key"]) for key in self._admin("GET", uid=user)["keys"]]

    def add_key(self, user: str, keys: Keys) -> None:
        """Adds a key directly at the gateway, as Kube-DC's console does."""
        self._admin("PUT", key="", uid=user, key_type="s3", access_key=keys.access_key, secret_key=keys.secret_key)

    def _run(self) -> None:
        while not self._closed.wait(0.2):
            with suppress(ClusterError):
                for kind, reconcile in (
                    (kinds.S3_USER, self._reconcile_user),
                    (kinds.BUCKET_CLAIM, self._reconcile_claim),
                ):
                    for manifest in self._cluster.list(Query(kind)):
                        if self._reconciled.get(manifest["metadata"]["uid"]) != _watched_fields(manifest):
                            reconcile(manifest)
                            self._reconciled[manifest["metadata"]["uid"]] = _watched_fields(manifest)

    def _reconcile_user(self, user: Manifest) -> None:
        quotas = user["spec"].get("quotas") or {}
        self._set_user(user["metadata"]["name"], quotas, quotas.get("maxBuckets", DEFAULT_MAX_BUCKETS))
        self._set_keys(user)
        status = {"phase": "Ready", "observedGeneration": user["metadata"]["generation"]}
        self._set_status(ObjectKey.of(user, kinds.S3_USER), status)

    def _set_keys(self, user: Manifest) -> None:
        name, namespace = user["metadata"]["name"], user["metadata"]["namespace"]

        def value(reference: Manifest) -> str:
            secret = self._cluster.get(ObjectKey(SECRET, namespace, reference["name"]))
            encoded = dig(secret, "data", reference["key"])
            if encoded is None:
                raise ClusterError(f"The Secret {reference['name']} has no {reference['key']}.")
            return base64.b64decode(encoded).decode()

        listed = [Keys(value(key["accessKeyRef"]), value(key["secretKeyRef"])) for key in user["spec"].get("keys", ())]
        existing = self.keys_of(name)
        for keys in {*existing} - {*(listed or existing[:1])}:
            self._admin("DELETE", key="", uid=name, key_type="s3", access_key=keys.access_key)
        for keys in {*listed} - {*existing}:
            self.add_key(name, keys)

    def _reconcile_claim(self, claim: Manifest) -> None:
        config = claim["spec"].get("additionalConfig") or {}
        owner = config.get("bucketOwner")
        if not owner:
            owner = user_of(claim)
            self._set_user(owner, config, 1)
        if dig(claim, "status", "phase") != "Bound":
            self.client_of(owner).create_bucket(Bucket=claim["spec"]["bucketName"])
            self._set_status(ObjectKey.of(claim, kinds.BUCKET_CLAIM), {"phase": "Bound"})
        s3 = self.client_of(owner)
        bucket = claim["spec"]["bucketName"]
        if "bucketPolicy" in config:
            s3.put_bucket_policy(Bucket=bucket, Policy=config["bucketPolicy"])
        else:
            s3.delete_bucket_policy(Bucket=bucket)
        if "bucketLifecycle" in config:
            s3.put_bucket_lifecycle_configuration(
                Bucket=bucket, LifecycleConfiguration=json.loads(config["bucketLifecycle"])
            )
        else:
            s3.delete_bucket_lifecycle(Bucket=bucket)

    def _set_user(self, name: str, limits: Manifest, buckets: int) -> None:
        exists = self._admin("GET", uid=name) is not None
        self._admin("POST" if exists else "PUT", uid=name, display_name=name, max_buckets=buckets)
        size = int(Quantity.parse(limits["maxSize"]).value) if "maxSize" in limits else -1
        objects = int(limits.get("maxObjects", -1))
        enabled = str(size >= 0 or objects >= 0).lower()
        self._admin("PUT", quota="", uid=name, quota_type="user", enabled=enabled, max_size=size, max_objects=objects)

    def _set_status(self, key: ObjectKey, status: Manifest) -> None:
        path = f"/apis/{key.kind.api_version}/namespaces/{key.namespace}/{key.kind.plural}/{key.name}/status"
        headers = {"Content-Type": "application/merge-patch+json"}
        self._cluster.transport.send(
            "PATCH", f"{path}?fieldManager=rook-stand-in", headers, json.dumps({"status": status}).encode(), 30
        )

    def _admin(self, method: str, **parameters: object) -> Any:
        query = urlencode({key.replace("_", "-"): value for key, value in parameters.items()})
        request = AWSRequest(method, f"{self._gateway.url}/admin/user?{query}")
        S3SigV4Auth(Credentials(*self._gateway.admin), "s3", "us-east-1").add_auth(request)
        reply = urllib3.request(method, request.url, headers=dict(request.headers))
        if reply.status not in (HTTPStatus.OK, HTTPStatus.NOT_FOUND):
            raise RuntimeError(f"The gateway answered {reply.status} to {method} {query}: {reply.data!r}")
        return json.loads(reply.data or "{}") if reply.status == HTTPStatus.OK else None


def _watched_fields(manifest: Manifest) -> object:
    """The fields whose change makes Rook reconcile the object again."""
    if "store" in manifest["spec"]:
        return manifest["spec"]  # A user's labels and annotations cause no reconcile.
    return manifest["spec"], manifest["metadata"].get("annotations"), manifest["metadata"].get("labels")


def user_of(claim: Manifest) -> str:
    return "obc-{namespace}-{name}-{uid}".format(**claim["metadata"])


def s3_client(gateway: Gateway, keys: Keys) -> Any:
    return boto3.Session(*keys, region_name="us-east-1").client(
        "s3", endpoint_url=gateway.url, config=Config(request_checksum_calculation="when_required", proxies={})
    )
