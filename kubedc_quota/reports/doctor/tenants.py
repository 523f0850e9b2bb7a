"""`doctor`'s checks of the problems that tenants run into. They follow the billing guide's Troubleshooting table."""

from collections.abc import Iterator

from kubedc_quota.cluster.client import NotInstalledError, Query
from kubedc_quota.cluster.foreign_stops import read_foreign_stops
from kubedc_quota.cluster.queries import catalogue_query
from kubedc_quota.errors import InvalidInputError, counted
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.gauges import Gauge, full_limits, readings
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity, same_quantity
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.outdated import outdated_limits
from kubedc_quota.reconcile.result import Action
from kubedc_quota.reports.doctor.context import Context, Detail, check
from kubedc_quota.reports.doctor.object_store import require_object_store
from kubedc_quota.reports.doctor.refusals import refusals_of
from kubedc_quota.reports.wording import UNLIMITED, grace
from kubedc_quota.sources.catalogue import parse_catalogue


@check("inputs", "The plans and subscriptions can be read", "Correct each error; `quotactl validate` lists them all.")
def inputs(context: Context) -> Iterator[Detail]:
    try:
        yield from (Detail(f"{name}: {unreadable.reason}") for name, unreadable in context.fleet.unreadable.items())
    except InvalidInputError as error:
        yield from (Detail(str(problem)) for problem in error.problems)
    except NotInstalledError as error:
        yield Detail(str(error))


@check("catalogue", "The cluster has a valid catalogue", "Correct the catalogue, and run `pulumi up` to publish it.")
def catalogue(context: Context) -> Iterator[Detail]:
    place = str(catalogue_key(context.settings))
    text = dig(next(context.cluster.list(catalogue_query(context.settings)), None), "data", names.CATALOGUE_KEY)
    if text is None:
        yield Detail(f"{place} does not exist, or has no key {names.CATALOGUE_KEY}.")
        return
    try:
        parse_catalogue(text, place, context.settings)
    except InvalidInputError as error:
        yield from (Detail(str(problem)) for problem in error.problems)


@check("quotas-exist", "Each subscriber has its quota", "Run `pulumi up`; its guards say what stands in the way.")
def quotas_exist(context: Context) -> Iterator[Detail]:
    yield from (
        Detail(f"{name} has no HRQ, so it is unlimited.") for name in context.limited if name not in context.quotas
    )
    for problem, is_unlimited in context.fleet.roster.disagreements:
        yield Detail(problem.message, fault=is_unlimited)


@check(
    "quotas-current",
    "Each quota matches its plan",
    "Run `pulumi up`, or check that `quotactl watch` is running. `quotactl drift` names who changed what.",
)
def quotas_current(context: Context) -> Iterator[Detail]:
    for name, hrq in context.quotas.items():
        if name in context.fleet.entitlements and (entitlement := context.change_set.results[name].entitlement):
            changes = outdated_limits(hrq, entitlement)
            for key, existing, desired in changes[:1]:
                others = f", and {len(changes) - 1} more differ" if changes[1:] else ""
                yield Detail(f"{name}: {key} is {existing or UNLIMITED}, not {desired or UNLIMITED}{others}.")
    for result in context.change_set.organizations:
        for change in result.doing(Action.WRITE) if result.name in context.quotas else ():
            if change.key.kind != kinds.HRQ:
                yield Detail(f"{change.key} {'differs from the plan' if change.existing else 'is missing'}.")


@check(
    "limit-ranges",
    "Each namespace under a quota has the LimitRange",
    "Run `pulumi up` for an organization's own namespace. For a project's, HNC must propagate LimitRanges.",
)
def limit_ranges(context: Context) -> Iterator[Detail]:
    yield from context.faults_in(kinds.LIMIT_RANGE)
    yield from context.notes_on(kinds.LIMIT_RANGE)


@check(
    "refusals",
    "No tenant's pods or claims are being refused",
    "Run `quotactl doctor ORG` to see each refused workload and its fix.",
)
def refusals(context: Context) -> Iterator[Detail]:
    paying = {
        name: context.change_set.results[name].live
        for name, entitlement in context.limited.items()
        if entitlement.state.paying
    }
    refused = {name: found for name, found in refusals_of(context.cluster, paying).items() if found}
    if refused:
        yield Detail(f"{counted(len(refused), 'paying organization')} cannot start all that is asked for.", fault=False)
    yield from (Detail(f"{name}: {found[0]}", fault=False) for name, found in refused.items())


@check(
    "headroom",
    "No quota is used up",
    "Move the organization to a larger plan, add an add-on, or delete unused workloads.",
)
def headroom(context: Context) -> Iterator[Detail]:
    for name, hrq in context.quotas.items():
        lapsed = name in context.limited and context.limited[name].state.lapsed
        if not lapsed and (full := full_limits(hrq)):
            figures = ", ".join(readings(full))
            yield Detail(f'{name} uses {figures}, so more is rejected with "exceeded quota".', fault=False)


@check(
    "project-quotas",
    "No project quota is full, or limits nothing",
    "Raise the project's quota, or correct its key: `count/RESOURCE.GROUP`.",
)
def project_quotas(context: Context) -> Iterator[Detail]:
    yield from context.notes_on(kinds.RESOURCE_QUOTA)


@check("public-ips", "No public-IP limit is used up", "Release an address, or raise eipQuota for the plan.")
def public_ips(context: Context) -> Iterator[Detail]:
    for name, entitlement in context.limited.items():
        in_use, limit = context.public_ips[name], entitlement.public_ips
        if limit is None:
            continue
        gauge = Gauge(Quantity.of(in_use), Quantity.of(limit))
        if gauge.is_full:
            text = f"{name} has {counted(in_use, 'public IP')}, and its limit is {limit}."
            yield Detail(text, fault=gauge.over and entitlement.state.paying)


@check(
    "workloads",
    "Workloads run for those who pay, and for nobody else",
    "Run `pulumi up`. If a run cannot stop a workload, ask its owner to delete it. Subscribing again brings "
    "workloads back.",
)
def workloads(context: Context) -> Iterator[Detail]:
    for result in context.change_set.organizations:
        if not result.entitlement:
            continue
        name, state = result.name, result.entitlement.state
        left = still_running(result)
        yield from map(Detail, left)
        if running := result.doing(Action.STOP, Action.EVICT):
            yield Detail(f"{name} is canceled, but {counted(len(running), 'workload')} can still be stopped.")
        elif stopped := sum(bool(workload.saved) for workload in result.live.workloads):
            yield Detail(f"{name} is {state}, with {counted(stopped, 'workload')} stopped.", fault=not state.lapsed)
        elif state is State.CANCELED and not left:
            yield Detail(f"{name} is canceled, so it may run nothing.", fault=False)


@check(
    "kube-dc-stops",
    "No workload is left stopped by Kube-DC's controller",
    "No run restores these. Once the organization pays, start each by hand, and remove that annotation.",
)
def kube_dc_stops(context: Context) -> Iterator[Detail]:
    ours = [result for result in context.change_set.organizations if result.name in context.fleet.entitlements]
    namespaces = {result.name: result.live.namespaces for result in ours}
    for name, stops in read_foreign_stops(context.cluster, namespaces).items():
        state = context.fleet.stated(name)
        yield from (Detail(f"{name} is {state}, and {stop}.", fault=not state.lapsed) for stop in stops)


@check(
    "s3-uploads",
    "No S3 uploads are blocked",
    "The organization needs a paying subscription on a plan with objectStorage. Then run `pulumi up`.",
)
def s3_uploads(context: Context) -> Iterator[Detail]:
    require_object_store(context)
    for user in context.cluster.list(Query(kinds.S3_USER, context.settings.object_store.namespace)):
        entitlement = context.fleet.entitlements.get(user["metadata"]["name"])
        if entitlement and same_quantity(dig(user, "spec", "quotas", "maxSize"), "0"):
            text = f"{entitlement.name} is {entitlement.state} and its maxSize is 0, so uploads get a 403."
            yield Detail(text, fault=not same_quantity(str(entitlement.object_storage), "0"))


@check(
    "suspensions",
    "No subscription is suspended",
    "A suspension ends when the organization pays, or when its grace period runs out.",
)
def suspensions(context: Context) -> Iterator[Detail]:
    for name, entitlement in context.limited.items():
        if entitlement.state is State.SUSPENDED:
            yield Detail(f"{name} is suspended; {grace(entitlement, context.now)}.", fault=False)


@check(
    "drains",
    "No lapsed organization can block a node's drain",
    "Drain with --disable-eviction, or delete the organization's pods on that node. docs/runbook.md has the steps.",
)
def drains(context: Context) -> Iterator[Detail]:
    if lapsed := {name for name, entitlement in context.limited.items() if entitlement.state.lapsed}:
        for budget in context.cluster.list(Query(kinds.DISRUPTION_BUDGET)):
            key = ObjectKey.of(budget, kinds.DISRUPTION_BUDGET)
            status = budget.get("status") or {}
            name = context.namespaces.owner(key.namespace, context.limited)
            # Once a canceled organization's workloads are stopped, its budget covers no pod, and blocks nothing.
            if name in lapsed and (status.get("expectedPods") or context.limited[name].state is State.SUSPENDED):
                text = f"{name} is {context.limited[name].state}, so an evicted pod may not come back"
                yield Detail(f"{text}, and {key} then blocks a drain for good.", fault=False)


CHECKS = (
    *(inputs, catalogue, quotas_exist, quotas_current, limit_ranges),
    *(refusals, headroom, project_quotas, public_ips, workloads, kube_dc_stops, s3_uploads, suspensions, drains),
)
