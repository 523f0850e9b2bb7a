"""`doctor`'s checks of the S3 quota."""

from collections.abc import Iterator

from kubedc_quota.cluster.buckets import over_storage, storage_or_trouble
from kubedc_quota.cluster.client import NotInstalledError, Query
from kubedc_quota.errors import quote
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import s3_user_key
from kubedc_quota.reconcile.bucket_claims import BucketClaim
from kubedc_quota.reconcile.status import can_lift_its_quota
from kubedc_quota.reports.doctor.context import CannotTellError, Context, Detail, check

_ALLOWED_FIELDS = "ROOK_OBC_ALLOW_ADDITIONAL_CONFIG_FIELDS"


def require_object_store(context: Context) -> None:
    if not context.settings.object_store.enabled:
        raise CannotTellError("objectStore.enabled is false.")


@check(
    "rook",
    "Rook is installed",
    "Install Rook, or correct the setting objectStore. To run without S3, set objectStore.enabled to false.",
)
def rook(context: Context) -> Iterator[Detail]:
    require_object_store(context)
    namespace = context.settings.object_store.namespace
    if namespace not in context.namespaces:
        yield Detail(f"There is no namespace {namespace}.")
    try:
        next(context.cluster.pages(Query(kinds.S3_USER, namespace, metadata_only=True)))
    except NotInstalledError:
        yield Detail(f"The cluster has no CRD {kinds.S3_USER.resource}.")


@check(
    "s3-enforced",
    "Each S3 user's quota is enforced",
    "Check the setting objectStore and the log of Rook's operator. Take spec.capabilities off a tenant's user.",
)
def s3_enforced(context: Context) -> Iterator[Detail]:
    require_object_store(context)
    yield from context.faults_in(kinds.S3_USER)
    for result in context.change_set.organizations:
        user = result.live.objects.get(s3_user_key(result.name, context.settings))
        if user and can_lift_its_quota(user):
            yield Detail(f"{result.name}: its S3 user has capabilities, with which it can switch off its own quota.")


@check(
    "bucket-claims",
    "No bucket escapes the S3 quota",
    "Set objectStore.adminUrl, so that such buckets are measured, or deny tenants `create` on objectbucketclaims.",
)
def bucket_claims(context: Context) -> Iterator[Detail]:
    require_object_store(context)
    try:
        claims = [
            BucketClaim(kinds.BUCKET_CLAIM, manifest) for manifest in context.cluster.list(Query(kinds.BUCKET_CLAIM))
        ]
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
            yield Detail(f"{claim.key} {user}, so it does not count against {organization}.")


@check(
    "bucket-owner",
    "No claim can name another organization's S3 user",
    f"Take bucketOwner out of {_ALLOWED_FIELDS} in Rook's settings, or add an admission policy that limits it.",
)
def bucket_owner(context: Context) -> Iterator[Detail]:
    require_object_store(context)
    cluster, namespace = context.cluster, context.settings.object_store.namespace
    operator = cluster.get(ObjectKey(kinds.DEPLOYMENT, namespace, "rook-ceph-operator"))
    containers = dig(operator, "spec", "template", "spec", "containers") or ()
    allowed = [
        variable.get("value")
        for container in containers
        for variable in container.get("env") or ()
        if variable["name"] == _ALLOWED_FIELDS
    ]
    if "bucketOwner" not in str(allowed):
        allowed = dig(
            cluster.get(ObjectKey(kinds.CONFIG_MAP, namespace, "rook-ceph-operator-config")), "data", _ALLOWED_FIELDS
        )
    if "bucketOwner" in str(allowed) and not _is_guarded(context):
        yield Detail("Rook allows bucketOwner, so whoever can make a claim can get any S3 user's keys.")


def _is_guarded(context: Context) -> bool:
    """Whether a denying admission policy mentions bucketOwner. What the policy lets through is not checked."""
    bindings = context.cluster.list(Query(kinds.POLICY_BINDING))
    denying = {
        binding["spec"].get("policyName")
        for binding in bindings
        if "Deny" in binding["spec"].get("validationActions", ())
    }
    return any(
        policy["metadata"]["name"] in denying
        and all(word in str(policy["spec"]) for word in (kinds.BUCKET_CLAIM.plural, "bucketOwner"))
        for policy in context.cluster.list(Query(kinds.POLICY))
    )


@check(
    "s3-use",
    "No organization's buckets together exceed its plan",
    "Move the organization to a larger plan, or have it delete data. The gateway limits each claim's bucket "
    "separately, and not their sum.",
)
def s3_use(context: Context) -> Iterator[Detail]:
    require_object_store(context)
    if not context.settings.object_store.is_measured:
        raise CannotTellError("objectStore.adminUrl is not set, so S3 use is unknown.")
    namespaces = {name: context.namespaces.under(name) for name in context.limited}
    used, trouble = storage_or_trouble(context.cluster, context.settings, namespaces)
    if trouble:
        raise CannotTellError(trouble)
    yield from map(Detail, filter(None, (over_storage(name, used[name], context.limited[name]) for name in used)))
