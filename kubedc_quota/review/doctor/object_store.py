"""`doctor`'s checks of the S3 quota."""

from collections.abc import Iterator

from kubedc_quota.cluster.buckets import over_storage, storage_or_trouble
from kubedc_quota.cluster.client import NotInstalledError, Query
from kubedc_quota.errors import quote
from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import s3_user_key
from kubedc_quota.reconcile.bucket_claims import BucketClaim
from kubedc_quota.reconcile.status import can_lift_its_quota
from kubedc_quota.review.doctor.context import CannotTellError, Context, Finding, check


def require_object_store(context: Context) -> None:
    if not context.settings.object_store.enabled:
        raise CannotTellError("objectStore.enabled is false.")


@check("rook", "Rook is installed", "Install Rook, or correct the setting objectStore; `enabled: false` does without.")
def rook(context: Context) -> Iterator[Finding]:
    require_object_store(context)
    if (namespace := context.settings.object_store.namespace) not in context.namespaces:
        yield Finding(f"There is no namespace {namespace}.")
    try:
        next(context.cluster.pages(Query(kinds.S3_USER, namespace, metadata_only=True)))
    except NotInstalledError:
        yield Finding(f"The cluster has no CRD {kinds.S3_USER.resource}.")


@check(
    "s3-enforced",
    "Each S3 user's quota holds",
    "Check the setting objectStore and the log of Rook's operator. Take spec.capabilities off a tenant's user.",
)
def s3_enforced(context: Context) -> Iterator[Finding]:
    require_object_store(context)
    yield from context.faults_in(kinds.S3_USER)
    for result in context.run.organizations:
        if (user := result.live.objects.get(s3_user_key(result.name, context.settings))) and can_lift_its_quota(user):
            yield Finding(f"{result.name}: its S3 user has capabilities, with which it can switch off its own quota.")


@check(
    "bucket-claims",
    "No bucket escapes the S3 quota",
    "Give new claims the organization as bucketOwner, or deny tenants `create` on objectbucketclaims.",
)
def bucket_claims(context: Context) -> Iterator[Finding]:
    require_object_store(context)
    try:
        claims = [BucketClaim(kinds.BUCKET_CLAIM, each) for each in context.cluster.list(Query(kinds.BUCKET_CLAIM))]
    except NotInstalledError:
        return
    for claim in claims:
        organization = context.namespaces.owner(claim.key.namespace, context.limited)
        if organization and claim.bucket_owner != organization:
            user = (
                f"belongs to the S3 user {quote(claim.bucket_owner)}"
                if claim.bucket_owner
                else "has an S3 user of its own"
            )
            yield Finding(f"{claim.key} {user}, so it does not count against {organization}.")


@check(
    "s3-use",
    "No organization's buckets together exceed its plan",
    "Move it to a larger plan, or have it delete data. The gateway limits each claim's bucket only by itself.",
)
def s3_use(context: Context) -> Iterator[Finding]:
    require_object_store(context)
    if not context.settings.object_store.is_measured:
        raise CannotTellError("objectStore.adminUrl is not set, so S3 use is unknown.")
    namespaces = {name: context.namespaces.under(name) for name in context.limited}
    used, trouble = storage_or_trouble(context.cluster, context.settings, namespaces)
    if trouble:
        raise CannotTellError(trouble)
    yield from map(Finding, filter(None, (over_storage(name, used[name], context.limited[name]) for name in used)))
