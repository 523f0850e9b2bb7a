"""`doctor`'s checks of what must be in place before a quota can be enforced."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from kubedc_quota.cluster.access import Permission, denied, deployer_permissions, identity, workload_permissions
from kubedc_quota.cluster.client import NotInstalledError, Query
from kubedc_quota.cluster.inventory import Inventory
from kubedc_quota.cluster.namespaces import ALL_NAMESPACES
from kubedc_quota.cluster.nodes import NODE
from kubedc_quota.cluster.queries import PROJECTS, object_queries, unless_hidden
from kubedc_quota.cluster.workloads import index_queries
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import WEBHOOK_KEY, WITNESS_KEY
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.result import Cause
from kubedc_quota.reconcile.shared import SHARED, orphans
from kubedc_quota.reports.doctor.context import (
    HNC_CONFIGURATION,
    CannotTellError,
    Context,
    Detail,
    check,
)
from kubedc_quota.reports.doctor.object_store import bucket_claims, bucket_owner, rook, s3_enforced, s3_use
from kubedc_quota.run.enforcement import HNC_IS_DOWN, hnc_is_down
from kubedc_quota.run.guards import describe

_READ_BY_REPORTS = (
    *(kinds.NAMESPACE, kinds.RESOURCE_QUOTA, kinds.POD, kinds.CLAIM, kinds.EIP, kinds.ORGANIZATION, kinds.WEBHOOK),
    *(NODE, HNC_CONFIGURATION, kinds.PROJECT, kinds.BUCKET_CLAIM),
)


@check(
    "permissions",
    "This identity has its permissions",
    "Apply deploy/rbac.yaml, and run as kubedc-quota-reader or kubedc-quota-deployer.",
)
def permissions(context: Context) -> Iterator[Detail]:
    required = (query for query in index_queries(context.settings) if not query.optional)
    queries = [*object_queries(context.settings), *required, *map(Query, _READ_BY_REPORTS)]
    reads = {Permission("list", ObjectKey(query.kind, query.namespace, query.name)) for query in queries}
    needed = deployer_permissions(context.settings)
    unreadable, lacking = denied(context.cluster, reads), denied(context.cluster, needed)
    if unreadable:
        yield Detail(f"{identity(context.cluster).username} may not {listing(map(str, unreadable), 8)}.")
    # An identity with no write permission at all is taken for the reader, which needs none.
    is_deployer = any(permission.is_write and permission not in lacking for permission in needed)
    if is_deployer and lacking:
        yield Detail(f"`pulumi up` would fail: this identity may not {listing(map(str, lacking), len(lacking))}.")
    optional = [
        permission
        for permission in workload_permissions(context.settings)
        if permission.verb == "list" and not is_deployer
    ]
    if missing := denied(context.cluster, [*optional, Permission("list", ObjectKey(kinds.DISRUPTION_BUDGET, "", ""))]):
        rights = listing(map(str, missing), len(missing))
        text = f"This identity may not {rights}, so it misses some of what a lapsed organization has."
        yield Detail(text, fault=False)


@check("hnc", "HNC is installed", "Install the Hierarchical Namespace Controller, in its variant with HRQ support.")
def hnc(context: Context) -> Iterator[Detail]:
    for kind in (kinds.HRQ, HNC_CONFIGURATION):
        try:
            next(context.cluster.pages(Query(kind, metadata_only=True)))
        except NotInstalledError:
            yield Detail(f"The cluster has no CRD {kind.resource}.")


@check(
    "hrq-enforced",
    "HNC enforces the quotas",
    "Start HNC's manager with --enable-hrq, and check that it is running. A quota written just now needs a moment.",
)
def hrq_enforced(context: Context) -> Iterator[Detail]:
    if not context.quotas:
        raise CannotTellError("There is no quota yet to check. Run this again after the first `pulumi up`.")
    yield from context.faults_in(kinds.HRQ, kinds.RESOURCE_QUOTA)
    if hnc_is_down(context.cluster, next(iter(context.quotas))):
        yield Detail(HNC_IS_DOWN)


@check(
    "propagation",
    "HNC propagates LimitRanges",
    "Run `kubectl hns config set-resource limitranges --mode Propagate`, or add that to HNCConfiguration/config.",
)
def propagation(context: Context) -> Iterator[Detail]:
    configuration = next(context.cluster.list(Query(HNC_CONFIGURATION)), None)
    entries = [entry for entry in dig(configuration, "spec", "resources") or () if entry["resource"] == "limitranges"]
    if not entries:
        yield Detail("HNCConfiguration/config does not list limitranges.")
        return
    mode = entries[0].get("mode") or "Propagate"
    if mode != "Propagate":
        yield Detail(f"HNCConfiguration/config has limitranges in the mode {mode}.")


@check(
    "hierarchy",
    "Each project is in its organization's tree",
    "Create what is missing, and run `kubectl hns set NAMESPACE --parent ORGANIZATION`.",
)
def hierarchy(context: Context) -> Iterator[Detail]:
    yield from (Detail(f"{name} has no namespace.") for name in context.limited if name not in context.namespaces)
    # This inventory has no HRQs, so that the check also works before HNC is installed.
    queries = (ALL_NAMESPACES, PROJECTS)
    found = [
        (query.kind, manifest) for query in queries for manifest in unless_hidden(partial(_all, context, query)) or ()
    ]
    inventory = Inventory(context.settings, found)
    with suppress(NotInstalledError):
        yield from map(Detail, orphans(context.change_set.results[SHARED].live))
    for name, entitlement in context.fleet.entitlements.items():
        live = inventory.live(name, entitlement.organization.projects, context.fleet.roster)
        missing = set() if entitlement.state is State.CANCELED else live.missing
        for namespace in sorted(missing - {name, context.settings.object_store.namespace}):
            yield Detail(f"{namespace}, a project of {name}, has no namespace.")
        for namespace in sorted(live.outside) if entitlement.hard or entitlement.organization.projects else ():
            yield Detail(f"{namespace} is not under {name}, so it escapes the quota.")


def _all(context: Context, query: Query) -> list[Manifest]:
    return list(context.cluster.list(query))


@check(
    "eip-enforced",
    "Something enforces the public-IP limit",
    "Run `quotactl serve`, set eipWebhook.enabled to true, and run `pulumi up`.",
)
def eip_enforced(context: Context) -> Iterator[Detail]:
    configurations = list(context.cluster.list(Query(kinds.WEBHOOK)))
    guards = {configuration["metadata"]["name"] for configuration in configurations if _guards_eips(configuration)} - {
        WITNESS_KEY.name
    }
    if context.settings.eip_webhook.enabled:
        if WEBHOOK_KEY.name not in guards:
            yield Detail(f"eipWebhook is enabled, but {WEBHOOK_KEY} is missing or does not cover EIps.")
    elif not guards:
        exposed = [name for name in context.limited if not _run_by_kube_dc(context.quotas.get(name), context)]
        if exposed:
            text = f"No webhook checks EIps, so these can exceed eipQuota: {listing(exposed, len(exposed))}."
            yield Detail(text, fault=False)


def _guards_eips(configuration: Manifest) -> bool:
    """Only a rule that names EIps counts. A rule for every resource, such as HNC's, has another purpose."""
    rules = (rule for webhook in configuration.get("webhooks") or () for rule in webhook.get("rules") or ())
    return any(
        kinds.EIP.group in rule["apiGroups"]
        and kinds.EIP.plural in rule["resources"]
        and {"CREATE", "*"} & set(rule["operations"])
        for rule in rules
    )


def _run_by_kube_dc(hrq: Manifest | None, context: Context) -> bool:
    """Kube-DC's label stays on an HRQ after a takeover, so the owner is checked too."""
    return (
        hrq is not None
        and not is_ours(hrq, context.settings.owner)
        and labels_of(hrq).get(names.AUTO_MANAGED) == "true"
    )


@check(
    "one-writer",
    "The quotas are this stack's",
    "To manage them here, stop the other writer and add them to the setting takeOver. The reports work either way.",
)
def one_writer(context: Context) -> Iterator[Detail]:
    for name, hrq in context.quotas.items():
        if name in context.fleet.entitlements and not is_ours(hrq, context.settings.owner):
            writer = "Kube-DC's controller" if _run_by_kube_dc(hrq, context) else "someone else"
            yield Detail(f"{name}: its HRQ was made by {writer}.", fault=False)


@check("obstacles", "Nothing stands in the way of a run", "Do what each message says, and run `pulumi up`.")
def obstacles(context: Context) -> Iterator[Detail]:
    # The checks `hierarchy` and `one-writer` report the other causes.
    causes = (Cause.UNLISTED, Cause.CONFLICT, Cause.BELOW_USAGE, Cause.NO_OBJECT_STORAGE)
    found = (obstacle for result in context.change_set for obstacle in result.obstacles if obstacle.cause in causes)
    yield from map(Detail, describe(found))
    foreign = (
        obstacle
        for result in context.change_set
        if not result.left_alone
        for obstacle in result.obstacles
        if obstacle.cause is Cause.FOREIGN
    )
    yield from (Detail(text, fault=False) for text in describe(foreign))


CHECKS = (
    *(permissions, hnc, hrq_enforced, propagation, hierarchy),
    *(rook, s3_enforced, bucket_claims, bucket_owner, s3_use, eip_enforced, one_writer, obstacles),
)
