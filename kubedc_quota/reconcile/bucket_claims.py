"""Bucket claims. Each claim's bucket has its own S3 user, so a lapse must block its uploads separately.

The block is set at the gateway where possible. Patching the claim is the fallback, because a patch makes Rook provision
the bucket again, which deletes the bucket's policy and lifecycle rules.
"""

import json
from typing import NamedTuple

from kubedc_quota.errors import quote
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest
from kubedc_quota.reconcile.workloads import Switch, UnrestorableError, Workload

_CONFIG = "additionalConfig"
_BLOCKED = {"maxSize": "0", "maxObjects": "0"}


class ClaimedBucket(NamedTuple):
    """A claim's bucket, as the gateway reports it."""

    name: str
    owner: str
    is_blocked: bool
    can_be_blocked: bool
    """Whether our keys may set a bucket quota, and the bucket has no quota that the block would overwrite."""


class BucketClaim(Workload):
    @property
    def config(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.spec.get(_CONFIG, {}).items() if value is not None}

    @property
    def user(self) -> str:
        """The bucket's S3 user. Rook names the user after the claim, so an edit of `bucketName` does not change it."""
        return f"obc-{self.key.namespace}-{self.key.name}-{self.manifest['metadata'].get('uid')}"

    @property
    def bucket_owner(self) -> str:
        """If this user is set, the bucket is under the user's quota, and Rook ignores the claim's own limits."""
        return self.config.get("bucketOwner", "")

    def stopping(self) -> Switch | None:
        """The patch that blocks uploads.

        Nothing else blocks them, so the patch is repeated whenever someone undoes it.
        """
        if self.bucket_owner or self.key.name in names.PLATFORM_CLAIMS or _BLOCKED.items() <= self.config.items():
            return None
        before = {key: self.config[key] for key in _BLOCKED if key in self.config}
        saving = json.dumps(before if _CONFIG in self.spec else None)
        return self._switch({_CONFIG: _BLOCKED}, {} if self.saved else {names.SAVED_BUCKET_LIMITS: saving})

    def restoring(self) -> Switch | None:
        text = self.saved.get(names.SAVED_BUCKET_LIMITS)
        if text is None:
            return None
        try:
            before = json.loads(text)
            limits = {key: str(before[key]) if key in (before or {}) else None for key in _BLOCKED}
        except (ValueError, TypeError, RecursionError):
            raise UnrestorableError(f"{names.SAVED_BUCKET_LIMITS}: {quote(text)} is not a JSON object.") from None
        had_no_config = before is None and self.config.keys() <= _BLOCKED.keys()
        return self._switch({_CONFIG: None if had_no_config else limits}, dict.fromkeys(self.marks))


def workload_of(kind: Kind, manifest: Manifest) -> Workload:
    return (BucketClaim if kind == kinds.BUCKET_CLAIM else Workload)(kind, manifest)
