"""`doctor`'s checks of what must be in place for a quota to hold."""

from collections.abc import Iterator

from kubedc_quota.cluster.access import Permission, denied, deployer_permissions, identity
from kubedc_quota.cluster.client import NotInstalledError, Query
from kubedc_quota.cluster.nodes import NODE
from kubedc_quota.cluster.queries import object_queries
from kubedc_quota.cluster.workloads import WORKLOADS
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import WEBHOOK_KEY
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.reconcile.result import Cause
from kubedc_quota.review.doctor.context import (
    BUCKET_CLAIM,
    HNC_CONFIGURATION,
    PROJECT,
    CannotTellError,
    Context,
    Finding,
    check,
)
from kubedc_quota.rollout.enforcement import HNC_IS_DOWN, hnc_is_down
from kubedc_quota.rollout.guards import describe

_READ_BY_REPORTS = (
    *(kinds.NAMESPACE, kinds.RESOURCE_QUOTA, kinds.POD, kinds.CLAIM, kinds.EIP, kinds.ORGANIZATION, kinds.WEBHOOK),
    *(NODE, HNC_CONFIGURATION, PROJECT, BUCKET_CLAIM),
)


@check("permissions", "This identity has its permissions", "Apply deploy/rbac.yaml, and use one of its two identities.")
def permissions(context: Context) -> Iterator[Finding]:
    queries = [*object_queries(context.settings), *WORKLOADS, *map(Query, _READ_BY_REPORTS)]
    reads = {Permission("list", ObjectKey(each.kind, each.namespace, each.name)) for each in queries}
    writes = [each for each in deployer_permissions(context.settings) if each.verb != "get"]
    unreadable, unwritable = denied(context.cluster, reads), denied(context.cluster, writes)
    if unreadable:
        yield Finding(f"{identity(context.cluster).username} may not {listing(map(str, unreadable), 8)}.")
    # With no write at all it is the reader, which is as it should be.
    if 0 < len(unwritable) < len(writes):
        yield Finding(f"`pulumi up` would be refused: this identity may not {listing(map(str, unwritable), 8)}.")


@check("hnc", "HNC is installed", "Install the Hierarchical Namespace Controller, in its variant with HRQ support.")
def hnc(context: Context) -> Iterator[Finding]:
    for kind in (kinds.HRQ, HNC_CONFIGURATION):
        try:
            next(context.cluster.pages(Query(kind, metadata_only=True)))
        except NotInstalledError:
            yield Finding(f"The cluster has no CRD {kind.resource}.")


@check(
    "hrq-enforced",
    "HNC enforces the quotas",
    "Start HNC's manager with --enable-hrq, and check that it is running. A quota written just now needs a moment.",
)
def hrq_enforced(context: Context) -> Iterator[Finding]:
    if not context.quotas:
        raise CannotTellError("There is no quota yet to tell by. Run this again after the first `pulumi up`.")
    yield from context.faults_in(kinds.HRQ, kinds.RESOURCE_QUOTA)
    if hnc_is_down(context.cluster, next(iter(context.quotas))):
        yield Finding(HNC_IS_DOWN)


@check(
    "propagation",
    "HNC propagates LimitRanges",
    "Run `kubectl hns config set-resource limitranges --mode Propagate`, or add that to HNCConfiguration/config.",
)
def propagation(context: Context) -> Iterator[Finding]:
    configuration = next(context.cluster.list(Query(HNC_CONFIGURATION)), None)
    entries = [each for each in dig(configuration, "spec", "resources") or () if each["resource"] == "limitranges"]
    if not entries:
        yield Finding("HNCConfiguration/config does not list limitranges.")
    elif (mode := entries[0].get("mode") or "Propagate") != "Propagate":
        yield Finding(f"HNCConfiguration/config has limitranges in the mode {mode}.")


@check(
    "hierarchy",
    "Each project is in its organization's tree",
    "Create what is missing, and run `kubectl hns set NAMESPACE --parent ORGANIZATION`.",
)
def hierarchy(context: Context) -> Iterator[Finding]:
    yield from (Finding(f"{name} has no namespace.") for name in context.limited if name not in context.namespaces)
    listed = {
        (name, names.project_namespace(name, project))
        for name, each in context.fleet.entitlements.items()
        for project in each.organization.projects
    }
    for organization, namespace in sorted(listed | _projects_in_cluster(context)):
        if namespace not in context.namespaces:
            yield Finding(f"{namespace}, a project of {organization}, has no namespace.")
        elif organization not in context.namespaces.lineage(namespace):
            yield Finding(f"{namespace} is not under {organization}, so it escapes the quota.")


def _projects_in_cluster(context: Context) -> set[tuple[str, str]]:
    """By Kube-DC's Project objects, because a namespace's name does not say whose it is."""
    try:
        projects = list(context.cluster.list(Query(PROJECT)))
    except NotInstalledError:
        return set()
    found = set()
    for project in projects:
        organization, name = project["metadata"]["namespace"], project["metadata"]["name"]
        namespace = dig(project, "status", "namespace") or names.project_namespace(organization, name)
        if organization in context.limited and namespace in context.namespaces:
            found.add((organization, namespace))
    return found


@check("rook", "Rook is installed", "Install Rook, or correct the setting objectStore; `enabled: false` does without.")
def rook(context: Context) -> Iterator[Finding]:
    store = context.settings.object_store
    if not store.enabled:
        raise CannotTellError("objectStore.enabled is false.")
    if store.namespace not in context.namespaces:
        yield Finding(f"There is no namespace {store.namespace}.")
    try:
        next(context.cluster.pages(Query(kinds.S3_USER, store.namespace, metadata_only=True)))
    except NotInstalledError:
        yield Finding(f"The cluster has no CRD {kinds.S3_USER.resource}.")


@check("s3-enforced", "Rook has refused no S3 user", "Check the setting objectStore, and the log of Rook's operator.")
def s3_enforced(context: Context) -> Iterator[Finding]:
    if not context.settings.object_store.enabled:
        raise CannotTellError("objectStore.enabled is false.")
    yield from context.faults_in(kinds.S3_USER)


@check(
    "bucket-claims",
    "No bucket escapes the S3 quota",
    "Move the data to buckets of the organization's own S3 user, and deny tenants `create` on objectbucketclaims.",
)
def bucket_claims(context: Context) -> Iterator[Finding]:
    if not context.settings.object_store.enabled:
        raise CannotTellError("objectStore.enabled is false.")
    try:
        claims = [ObjectKey.of(each, BUCKET_CLAIM) for each in context.cluster.list(Query(BUCKET_CLAIM))]
    except NotInstalledError:
        return
    for claim in claims:
        if organization := context.namespaces.owner(claim.namespace, context.limited):
            yield Finding(f"{claim} has an S3 user of its own, so it does not count against {organization}.")


@check(
    "eip-enforced",
    "Something enforces the public-IP limit",
    "Run `quotactl serve`, set eipWebhook.enabled to true, and run `pulumi up`.",
)
def eip_enforced(context: Context) -> Iterator[Finding]:
    configurations = list(context.cluster.list(Query(kinds.WEBHOOK)))
    guards = {each["metadata"]["name"] for each in configurations if _guards_eips(each)}
    if context.settings.eip_webhook.enabled:
        if WEBHOOK_KEY.name not in guards:
            yield Finding(f"eipWebhook is enabled, but {WEBHOOK_KEY} is missing or does not cover EIps.")
    elif not guards and (
        exposed := [name for name in context.limited if not _run_by_kube_dc(context.quotas.get(name))]
    ):
        yield Finding(f"No webhook checks EIps, so these can exceed eipQuota: {listing(exposed, 5)}.", fault=False)


def _guards_eips(configuration: Manifest) -> bool:
    """A rule for every resource, such as HNC's, is there for something else."""
    rules = (rule for webhook in configuration.get("webhooks") or () for rule in webhook.get("rules") or ())
    return any(
        kinds.EIP.group in rule["apiGroups"]
        and kinds.EIP.plural in rule["resources"]
        and {"CREATE", "*"} & set(rule["operations"])
        for rule in rules
    )


def _run_by_kube_dc(hrq: Manifest | None) -> bool:
    return hrq is not None and labels_of(hrq).get(names.AUTO_MANAGED) == "true"


@check(
    "one-writer",
    "The quotas are this stack's",
    "To manage them here, stop the other writer and add them to the setting takeOver. The reports work either way.",
)
def one_writer(context: Context) -> Iterator[Finding]:
    for name, hrq in context.quotas.items():
        if name in context.fleet.entitlements and not is_ours(hrq, context.settings.owner):
            writer = "Kube-DC's controller" if _run_by_kube_dc(hrq) else "someone else"
            yield Finding(f"{name}: its HRQ was made by {writer}.", fault=False)


@check("obstacles", "Nothing stands in the way of a run", "Clear each as it says, and run `pulumi up`.")
def obstacles(context: Context) -> Iterator[Finding]:
    # The checks `hierarchy` and `one-writer` have the other causes.
    causes = (Cause.UNLISTED, Cause.CONFLICT, Cause.BELOW_USAGE)
    found = (each for result in context.run for each in result.obstacles if each.cause in causes)
    yield from map(Finding, describe(found))
    foreign = (
        each for result in context.run if not result.held for each in result.obstacles if each.cause is Cause.FOREIGN
    )
    yield from (Finding(text, fault=False) for text in describe(foreign))


CHECKS = (
    *(permissions, hnc, hrq_enforced, propagation, hierarchy),
    *(rook, s3_enforced, bucket_claims, eip_enforced, one_writer, obstacles),
)
